/*
 * What HTTP headers say about sharing a response and how long it stays fresh (RFC 9111). Needs only
 * libc, so a proxy's module can link it; date.h adds Date and Expires.
 */
#ifndef PLUGIN_HTTP_FRESHNESS_H
#define PLUGIN_HTTP_FRESHNESS_H

#include "digest/core/cache_control.h"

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
/* Takes a response's header of any name. Date and Expires are left to date.h. */
void freshness_read_header(freshness *f, slice name, slice value);

/* Whether a response with status 200 may go to a sibling, whatever the site chose to cache. */
bool freshness_is_shareable(const freshness *f);
/* How much longer a response that has just arrived stays fresh. 0 if it does not say. */
int64_t freshness_left_s(const freshness *f);

#endif
