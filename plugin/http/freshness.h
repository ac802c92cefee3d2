/*
 * What HTTP headers say about sharing a response and how long it stays fresh (RFC 9111). Needs only
 * libc, so a proxy's module can link it; http_date.h adds Date and Expires.
 */
#ifndef PLUGIN_HTTP_FRESHNESS_H
#define PLUGIN_HTTP_FRESHNESS_H

#include "digest/core/slice.h"

/* Every number here is this, or at least 0. */
enum { HTTP_ABSENT = -1 };

typedef struct cache_control {
    int64_t max_age_s;
    int64_t s_maxage_s;
    bool is_public;
    bool is_private;
    bool no_store;
    bool no_cache;
    bool must_revalidate;
    bool min_fresh;
} cache_control;

/*
 * Parses the Cache-Control of a request or a response, or a Pragma. Doubt counts against caching:
 * an invalid age is 0, the least of repeated ages holds, and private="field" is private.
 */
cache_control cache_control_parse(slice value);
/* s-maxage, or else max-age, or else HTTP_ABSENT. */
int64_t cache_control_lifetime_s(const cache_control *control);
/* Whether a shared cache may store the response (sections 3 and 3.5). */
bool cache_control_may_store(const cache_control *response, bool request_has_authorization);

typedef struct freshness {
    cache_control control;
    bool sets_cookie;
    bool varies_on_all; /* Vary: * */
    int64_t age_s;
    int64_t accel_expires_s; /* X-Accel-Expires, in which siblings state the time left */
    int64_t date;            /* Unix time, as is the next */
    int64_t expires;
} freshness;

/* That of a response with no headers. */
freshness freshness_empty(void);
/* Takes a response's header of any name. Date and Expires are left to http_date.h. */
void freshness_read_header(freshness *f, slice name, slice value);

/* Whether a response with status 200 may go to a sibling, whatever the site chose to cache. */
bool freshness_is_shareable(const freshness *f);
/* How much longer a response that has just arrived stays fresh. 0 if it does not say. */
int64_t freshness_left_s(const freshness *f);

#endif
