/*
 * What the module records in a cache file besides nginx's own fields. The note lies between the
 * response's head and its body, where nginx reads nothing, so it lasts as long as the file does.
 */
#ifndef PLUGIN_NGINX_CACHE_NOTE_H
#define PLUGIN_NGINX_CACHE_NOTE_H

#include "digest/core/slice.h"

/* All zeros for a file that has none. */
typedef struct nginx_note {
    uint64_t began_ms; /* when the fetch from the origin began, in Unix time, or 0 if unknown */
    slice url;         /* as the client asked for it; empty if the key says the same */
    slice headers;     /* lines with the tags of a head that is not text */
} nginx_note;

size_t nginx_note_bytes(const nginx_note *note);
/* `to` has room for nginx_note_bytes(), which are fewer than 65,536. The URL has no white space. */
void nginx_note_write(const nginx_note *note, char *to);
/* Takes the note off the end of `head`, if there is one. */
nginx_note nginx_note_take(slice *head);

#endif
