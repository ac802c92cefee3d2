/*
 * The objects that siblings may have, by URL, and the changes not yet sent to peerd. Varnish
 * cannot list its objects, so this is what a resync is made from.
 *
 * A URL waits to be sent once, however often it changes, so no burst overflows anything. Any thread
 * may call these. None does I/O, or holds the lock for longer than one small batch.
 */
#ifndef VMOD_INVENTORY_H
#define VMOD_INVENTORY_H

#include "plugin/client/peerd_client.h"
#include "plugin/varnish/vmod/module.h"

/* Subscribe to Varnish's object events, and unsubscribe. */
void inventory_open(void);
void inventory_close(void);

/* Whether the object is one that siblings may have. */
bool inventory_has(const struct objcore *oc);

void inventory_purge(const char *url);
/* Whether the URL was purged or banned so recently that peerd may not know. */
bool inventory_is_purged(const char *url);

/* The feed's side. */

/* Everything is to be sent again. */
void inventory_attach(void);
/* Queues a batch of URLs, changes before resync entries. Returns whether more remain. */
bool inventory_send(peerd_client *client);
/* peerd has applied what was sent. */
void inventory_confirm(void);
/* peerd may have missed what was sent. Until the next attach, only purges are kept for it. */
void inventory_detach(void);

#endif
