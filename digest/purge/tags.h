/* The tags of a response. This needs only libc. */
#ifndef CABDIGEST_PURGE_TAGS_H
#define CABDIGEST_PURGE_TAGS_H

#include "digest/core/slice.h"

enum { CD_TAGS_MAX_BYTES = 32 << 10 };

/* Stands for every tag, when a response has more than there is room for. */
#define CD_EVERY_TAG "*"

/* The caller provides `text`, of at least one byte, and `capacity`. The rest starts as zeros. */
typedef struct cd_tags {
    char *text; /* the tags, with spaces between them and no NUL */
    size_t capacity;
    size_t len;
} cd_tags;

/* `extra` is the setting tag-header, or empty. Case is ignored. */
bool cd_is_tag_header(slice name, slice extra);
/* Takes any header, and adds its tags if it is one that has some. */
void cd_tags_add(cd_tags *tags, slice name, slice value, slice extra);

static inline slice cd_tags_text(const cd_tags *tags)
{
    return (slice){tags->text, tags->len};
}

#endif
