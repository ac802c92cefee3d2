/* Cache-Control (RFC 9111), for the plugins and for replay. Needs only libc. */
#ifndef CABDIGEST_CORE_CACHE_CONTROL_H
#define CABDIGEST_CORE_CACHE_CONTROL_H

#include "digest/core/slice.h"

/* Every number here is this, or at least 0. */
enum { HTTP_ABSENT = -1 };

/* Digits alone, capped at INT32_MAX (section 1.2.2). */
int64_t http_seconds_parse(slice text, int64_t if_invalid);

typedef struct cache_control {
    int64_t max_age_s;
    int64_t s_maxage_s;
    bool is_public;
    bool is_private;
    bool no_store;
    bool no_cache;
    bool forbids_reuse; /* no-store, or private or no-cache that names no field */
    bool must_revalidate;
    bool min_fresh;
} cache_control;

/*
 * Parses the Cache-Control of a request or a response, or a Pragma. Doubt counts against caching:
 * an invalid age is 0, the least of repeated ages holds, and private="field" is private.
 */
cache_control cache_control_parse(slice value);
/* Adds a further line of the header. */
void cache_control_read(cache_control *control, slice value);
/* s-maxage, or else max-age, or else HTTP_ABSENT. */
int64_t cache_control_lifetime_s(const cache_control *control);
/* Whether a shared cache may store the response (sections 3 and 3.5). */
bool cache_control_may_store(const cache_control *response, bool request_has_authorization);

#endif
