/* The logged requests that make copies obsolete: purges, and writes (RFC 9111 section 4.4). */
#ifndef PLUGIN_SQUID_FEED_CHANGES_H
#define PLUGIN_SQUID_FEED_CHANGES_H

#include "plugin/squid/log/access_log.h"

typedef enum squid_change {
    CHANGE_NONE,
    CHANGE_EVICTION, /* peerd's own, for a purge that it knows of already */
    CHANGE_PURGE,    /* a client's PURGE that Squid allowed */
    CHANGE_CLEAR,    /* HTCP CLR */
    CHANGE_WRITE,    /* an unsafe method that succeeded */
} squid_change;

squid_change squid_change_of(const squid_request *r);

/*
 * Appends the URL that a logged Location or Content-Location names. False if there is none, or if
 * it has another origin than the request, whose response may not invalidate it.
 */
bool squid_resolve_location(const squid_request *r, slice logged, cd_buf *out);

#endif
