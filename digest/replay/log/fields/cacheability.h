/* What a line of a log tells about caching. */
#ifndef REPLAY_LOG_FIELDS_CACHEABILITY_H
#define REPLAY_LOG_FIELDS_CACHEABILITY_H

#include <stdint.h>

/* Whether a shared cache may serve the response again without asking the origin. */
typedef enum cacheability {
    CACHEABLE_UNKNOWN,
    CACHEABLE_YES,
    CACHEABLE_NO,
    CACHEABLE_DESPITE_HEADERS /* they forbid it, and yet it was a hit */
} cacheability;

/* What the proxy that wrote the log did. A revalidation reaches the origin, and is a miss. */
typedef enum cache_status {
    CACHE_STATUS_UNKNOWN,
    CACHE_STATUS_HIT,
    CACHE_STATUS_MISS
} cache_status;

/* What one line tells about caching. Zero is "unknown" in every field. */
typedef struct caching {
    uint32_t lifetime_s;  /* of the response, from when the origin sent it */
    uint16_t origin_ms;   /* the origin's response time, from 1 to 65,535; never known on a hit */
    uint8_t cacheable;    /* a cacheability; a lifetime of zero is CACHEABLE_NO */
    uint8_t cache_status; /* a cache_status */
} caching;

#endif
