/* What Squid did not share, by reason. */
#ifndef PLUGIN_SQUID_FEED_UNSHARED_H
#define PLUGIN_SQUID_FEED_UNSHARED_H

#include <jansson.h>
#include <stdint.h>

typedef enum unadvertised_reason {
    UNADVERTISED_BUMPED,
    UNADVERTISED_STALE,
    UNADVERTISED_REASONS,
} unadvertised_reason;

typedef enum unfetched_reason {
    UNFETCHED_FALSE_HIT,
    UNFETCHED_ICP_TIMEOUT,
    UNFETCHED_VARIANT,
    UNFETCHED_REFUSED,
    UNFETCHED_NOT_ASKED,
    UNFETCHED_REASONS,
} unfetched_reason;

typedef struct squid_unshared {
    uint64_t stored;
    uint64_t unadvertised[UNADVERTISED_REASONS];
    uint64_t selected;
    uint64_t unfetched[UNFETCHED_REASONS];
} squid_unshared;

/* Adds the counts to the object `status`. */
void squid_unshared_status(const squid_unshared *counts, json_t *status);

#endif
