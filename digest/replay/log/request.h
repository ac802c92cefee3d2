/* One request, as the simulations take it. */
#ifndef REPLAY_LOG_REQUEST_H
#define REPLAY_LOG_REQUEST_H

#include "cabdigest/key.h"
#include "digest/replay/log/fields/cacheability.h"

typedef struct request {
    cd_key key;
    uint64_t time_ms;    /* since the first request; it never runs backwards */
    uint64_t size_bytes; /* 0 where the line does not tell the object's size, as in a 304 */
    uint32_t client;     /* a well-spread hash, or 0 where the line names no client */
    uint16_t file;       /* an index into the paths as they were given */
    uint16_t url_len;    /* of the URL or key, up to 65,535; 0 for a numbered block */
    caching caching;
} request;

#endif
