/* What Squid did not share, by reason. */
#ifndef PLUGIN_SQUID_FEED_UNSHARED_H
#define PLUGIN_SQUID_FEED_UNSHARED_H

#include "plugin/squid/log/access_log.h"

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

/* These count the request's object, and name it for `digestctl why`. */
void squid_note_unadvertised(squid_unshared *counts, const plugin_host *host,
                             unadvertised_reason reason, const squid_request *r, const cd_key *key);
void squid_note_unfetched(squid_unshared *counts, const plugin_host *host, unfetched_reason reason,
                          const squid_request *r, const cd_key *key);

/* Adds the counts to the object `status`. */
void squid_unshared_status(const squid_unshared *counts, json_t *status);

#endif
