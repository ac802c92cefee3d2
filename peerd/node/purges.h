/* What a purge does to this node, as plugin_host and doc/purges.md describe. */
#ifndef PEERD_NODE_PURGES_H
#define PEERD_NODE_PURGES_H

#include "peerd/node/node.h"

/* These two concern this node alone. Both bar the siblings' older copies. */
void node_purge(node *n, const cd_key *key);
/* It leaves this node's own copy advertised. */
void node_outdate(node *n, const cd_key *key);

/*
 * The proxy carried out a purge `age_ms` ago. With purge-siblings it goes to them too, and this
 * fails if it cannot. It takes effect on this node either way.
 */
bool node_invalidate(node *n, const cd_key *key, slice url, uint64_t age_ms, cd_error *err);
/* Likewise for a Varnish ban, which needs nothing of this node but the relaying. */
bool node_ban(node *n, slice expression, cd_error *err);

/* The proxy has applied the relay's purges up to `number`. */
void node_purge_applied(node *n, uint64_t number);

/* For the relay's callbacks. */
void node_hold_relayed(node *n, slice url, uint64_t purged_ms, uint32_t tag);
void node_distrust_older_copies(node *n, uint64_t time_ms);

/* Whether this node withholds its older copies, because it has missed purges. */
bool node_has_missed_purges(const node *n);

#endif
