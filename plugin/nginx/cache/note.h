/*
 * What the module records in a cache file besides nginx's own fields. The note lies between the
 * response's head and its body, where nginx reads nothing, so it lasts as long as the file does.
 */
#ifndef PLUGIN_NGINX_CACHE_NOTE_H
#define PLUGIN_NGINX_CACHE_NOTE_H

#include "digest/purge/purge.h"

/* The end of a note, which has the fetch. A revalidation replaces just this. */
enum { NGINX_NOTE_FOOTER_BYTES = 59 };

typedef struct nginx_note {
    bool is_present;
    cd_fetch_id fetch;
    slice url;  /* as visitors ask for it; empty if the key says the same */
    slice tags; /* of a head that is not text */
} nginx_note;

size_t nginx_note_bytes(const nginx_note *note);
/* `to` has room for nginx_note_bytes(), which are fewer than 65,536. */
void nginx_note_write(const nginx_note *note, char *to);
/* Takes the note off the end of `head`. All zeros if there is none. */
nginx_note nginx_note_take(slice *head);

#endif
