/* The site's purges, from when they are issued until peerd has them. Any thread may call these. */
#ifndef VMOD_OUTBOX_H
#define VMOD_OUTBOX_H

#include "digest/purge/purge.h"
#include "plugin/client/peerd_client.h"
#include "plugin/varnish/vmod/module.h"

/* Copies the purge. */
void outbox_add(const cd_purge *purge);
/* The URL was written to: peerd is to select no older copy for this node. */
void outbox_add_write(const char *url);
void outbox_clear(void);

/* Waits until peerd knows of this start, and of the URL's purges. False if it is away, or late. */
bool outbox_await(const char *name, vtim_mono deadline);

/* The feed's side. */

/* Queues a batch of those that peerd has not confirmed. Returns whether more remain. */
bool outbox_send(peerd_client *client);
/* peerd has applied what was sent. */
void outbox_confirm(void);
/* peerd may have missed what was sent. */
void outbox_detach(void);

#endif
