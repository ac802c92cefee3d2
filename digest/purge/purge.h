/* A purge, as it is handed to a proxy. doc/purges.md describes how purges travel. */
#ifndef CABDIGEST_PURGE_PURGE_H
#define CABDIGEST_PURGE_PURGE_H

#include "digest/core/slice.h"

enum { CD_PURGE_MAX_TEXT_BYTES = 16 << 10 };

/* The values are those of the wire. */
typedef enum cd_purge_kind {
    CD_PURGE_URL,   /* remove this URL, with all its variants */
    CD_PURGE_BAN,   /* add this Varnish ban */
    CD_PURGE_FLUSH, /* remove everything. It has no text, and never travels */
} cd_purge_kind;

typedef struct cd_purge {
    uint64_t number; /* one more for each purge that this node hands to its proxy */
    cd_purge_kind kind;
    const char *text; /* without control characters; a URL has no space either */
} cd_purge;

#endif
