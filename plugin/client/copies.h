/*
 * Events for a module that dates its fetches (doc/internals/purges.md). Until peerd has returned
 * the greeting, as after a peerd_sync(), they are sent as the events of release 0.2.
 */
#ifndef PLUGIN_CLIENT_COPIES_H
#define PLUGIN_CLIENT_COPIES_H

#include "digest/purge/purge.h"
#include "plugin/client/peerd_client.h"

/* A fetch has just stored the copy, which ends its lease. */
peerd_result peerd_stored(peerd_client *client, const cd_copy *copy);
/* The copy was there already. */
peerd_result peerd_listed(peerd_client *client, const cd_copy *copy);
/* The proxy has carried out this purge. PEERD_REFUSED if release 0.2 would have to relay it. */
peerd_result peerd_report_purge(peerd_client *client, const cd_purge *purge);
/* As peerd_request(), for so many hits. */
void peerd_hits(peerd_client *client, const char *name, uint32_t count);
/* Whether any event has yet to be sent. */
bool peerd_has_unsent(const peerd_client *client);
/* The cache was empty at that moment. */
peerd_result peerd_emptied(peerd_client *client, cd_moment moment);

/* `name` is what the proxy gives `acquire`. The public `url` may be empty, if it is the same. */

/* For `digestctl why`. `reason` is a name in the plugin's table. */
peerd_result peerd_not_advertised(peerd_client *client, const char *reason, slice name, slice url);
peerd_result peerd_not_fetched(peerd_client *client, const char *reason, slice name, slice url);
/* The origin failed, and the client got a stale copy that came from a sibling. */
peerd_result peerd_error_prevented(peerd_client *client, slice name, slice url);

#endif
