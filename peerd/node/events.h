/* What a proxy tells the node and asks of it, as plugin_host describes. */
#ifndef PEERD_EVENTS_H
#define PEERD_EVENTS_H

#include "peerd/node/node.h"

void node_add(node *n, const cd_key *key, uint32_t expires);
void node_remove(node *n, const cd_key *key, cd_removal why);
void node_request(node *n, const cd_key *key, cd_outcome outcome);
void node_purge(node *n, const cd_key *key);
void node_outcome(node *n, slice name, bool hit);
size_t node_lookup(node *n, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS]);

void node_begin_resync(node *n);
void node_end_resync(node *n);
void node_abandon_resync(node *n);
/* Removes a slice of what a resync left out, and says whether more remains. */
bool node_sweep(node *n);

/* Removes some of the expired objects and purge holds, and notes whether events still arrive. */
void node_tick(node *n);

#endif
