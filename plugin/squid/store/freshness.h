/* What Squid adds to common/freshness.h: its cacheable statuses, timestamps and refresh_pattern. */
#ifndef PLUGIN_SQUID_STORE_FRESHNESS_H
#define PLUGIN_SQUID_STORE_FRESHNESS_H

#include "plugin/squid/log/access_log.h"
#include "plugin/squid/site/site_conf.h"

/* Unix times. As in Squid, one that is absent is negative. */
typedef struct squid_times {
    int64_t timestamp; /* when the object's age was 0 */
    int64_t expires;
    int64_t modified;
    bool must_revalidate; /* once stale, whatever refresh_pattern overrides */
} squid_times;

/*
 * When the object goes stale, by the refresh_pattern that its URL or Store-ID matches. Where that
 * is not known, pass an empty `url`: the result is then the latest that any pattern allows.
 */
uint32_t squid_expiry(const site_conf *conf, squid_times times, slice url);

/* From a response's own headers, whose clock may be off. `age_s` is 0 if it is not known. */
squid_times squid_times_of(int64_t received, int64_t date, int64_t expires, int64_t modified,
                           int64_t age_s);

/* A Unix time as store.log and the cache manager write it, or -1. */
int64_t squid_parse_seconds(slice text);

/* These need a request that is `detailed`, and has its `stored_as`. */
bool squid_may_store(const site_conf *conf, const squid_request *r);
uint32_t squid_reply_expiry(const site_conf *conf, const squid_request *r);

/* Whether Squid took the response into its cache. Its size is not considered. */
bool squid_was_stored(const site_conf *conf, const squid_request *r);

/* Whether the client forbade storing the response. */
bool squid_forbids_storing(const squid_request *r);

/* Whether the client asked for something that a fresh copy might not satisfy. */
bool squid_restricts_reuse(const squid_request *r);
bool squid_is_reload(const squid_request *r);

#endif
