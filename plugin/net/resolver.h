/* Keeps one host name resolved, without blocking the loop. */
#ifndef PLUGIN_NET_RESOLVER_H
#define PLUGIN_NET_RESOLVER_H

#include <uv.h>

#include "plugin/net/ip.h"

typedef struct resolver resolver;

typedef struct resolver_result {
    const char *name;
    ip_list addresses; /* the last good answer, which stands when a lookup fails */
    int error;         /* libuv's code for the last lookup, or 0 */
    bool no_such_name; /* that error is DNS's answer that there is no address, not an outage */
} resolver_result;

/* A numeric address is in the result at once, and is never looked up. NULL when out of memory. */
resolver *resolver_new(uv_loop_t *loop, const char *name);
/* The loop must run on afterwards, to end a lookup that is under way. Accepts NULL. */
void resolver_free(resolver *r);

/*
 * Starts a lookup if the last one began `interval_ms` ago or more. Returns true if the result has
 * been updated since the last call, by a success or by a failure.
 */
bool resolver_poll(resolver *r, uint64_t interval_ms);
const resolver_result *resolver_get(const resolver *r);

#endif
