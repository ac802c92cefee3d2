/*
 * Watches the fetches that siblings are waiting for. Squid logs a request only at its end, so while
 * one is awaited this reads the logs often, and asks Squid by ICP whether the headers have come.
 * Nothing runs while nobody waits.
 */
#ifndef PLUGIN_SQUID_FEED_AWAITED_H
#define PLUGIN_SQUID_FEED_AWAITED_H

#include "plugin/api/plugin.h"
#include "plugin/net/ip.h"

typedef struct squid_awaited squid_awaited;

/* NULL when out of memory. */
squid_awaited *squid_awaited_new(const plugin_host *host, void (*read_logs)(void *context),
                                 void *context);
/* The loop must run on afterwards. Accepts NULL. */
void squid_awaited_free(squid_awaited *a);

/* This node has taken a lease. Squid is asked only about fetches that were given here. */
void squid_awaited_note_lease(squid_awaited *a, const cd_key *key, slice url);
/* A sibling waits for the key, and this node's Squid answers ICP by IPv4 at this address. */
void squid_awaited_watch(squid_awaited *a, const cd_key *key, const ip_address *squid,
                         uint16_t icp_port);

#endif
