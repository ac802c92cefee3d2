/*
 * Counts a threaded proxy's hits by object, so that a repeated hit costs neither a name nor a line
 * on the socket. A process has one table. Any thread may count, and one sends. Hits that find no
 * room are dropped, which loses only budget.
 */
#ifndef PLUGIN_CLIENT_HITS_H
#define PLUGIN_CLIENT_HITS_H

#include "plugin/client/peerd_client.h"

/* `hash` is the proxy's own, of the object. If this returns false, call the next. */
bool hits_repeat(uint64_t hash);
void hits_add(uint64_t hash, const char *name);

/* Queues a few hits at once, and many only every 200 ms. */
void hits_send(peerd_client *client);

#endif
