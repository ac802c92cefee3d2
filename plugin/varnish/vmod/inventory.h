/*
 * The objects that siblings may have, by URL, and what peerd has yet to hear of them. Varnish
 * cannot list its objects, so this is what a resync is made from.
 *
 * A URL waits to be sent once, however often it changes, so no burst overflows anything. Any thread
 * may call these. None does I/O, or holds the lock for longer than a short slice of work.
 */
#ifndef VMOD_INVENTORY_H
#define VMOD_INVENTORY_H

#include "plugin/client/peerd_client.h"
#include "plugin/varnish/vmod/module.h"

/* Follows Varnish's object events from the one to the other. */
void inventory_open(void);
void inventory_close(void);

/* Whether the object is one that siblings may have. */
bool inventory_has(const struct objcore *oc);

void inventory_purge(const char *url);
/* Whether the URL was purged or banned so lately that peerd may not know. */
bool inventory_is_purged(const char *url);

/* The feed's side. */

/* Everything is to be sent again. */
void inventory_attach(void);
/* Queues a slice of what waits, changes first, and says whether more remains. */
bool inventory_send(peerd_client *client);
/* peerd has applied what was sent. */
void inventory_confirm(void);
/* It may not have. Until the next attach, only purges are kept for it. */
void inventory_detach(void);

#endif
