/* What Squid adds to common/freshness.h: its cacheable statuses, timestamps and refresh_pattern. */
#ifndef PLUGIN_SQUID_FRESHNESS_H
#define PLUGIN_SQUID_FRESHNESS_H

#include "plugin/squid/access_log.h"

/* Unix times. As in Squid, one that is absent is negative. */
typedef struct squid_times {
    int64_t timestamp; /* when the object's age was 0 */
    int64_t expires;
    int64_t modified;
} squid_times;

/*
 * When the object goes stale. Without `expires`, its heuristic freshness follows Squid's default
 * refresh_pattern lines, which match on the URL. `url` may be empty.
 */
uint32_t squid_expiry(squid_times times, slice url);

/* From a response's own headers, whose clock may be off. `age_s` is 0 if it is not known. */
squid_times squid_times_of(int64_t received, int64_t date, int64_t expires, int64_t modified,
                           int64_t age_s);

/* A Unix time as store.log and the cache manager write it, or -1. */
int64_t squid_parse_seconds(slice text);

/* These need a request that is `detailed`. */
bool squid_may_store(const squid_request *r);
uint32_t squid_reply_expiry(const squid_request *r);

/* Whether the client asked for something that a fresh copy might not satisfy. */
bool squid_restricts_reuse(const squid_request *r);

#endif
