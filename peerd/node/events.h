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
void node_report_fetch(node *n, const cd_key *key, cd_fetch_event event);
void node_fetched(node *n, const cd_key *key, uint64_t age_ms);
bool node_is_awaited(const node *n, const cd_key *key);

/* Whether a purge bars the siblings' copies. */
bool node_is_purged(const node *n, const cd_key *key);
bool node_has_fresh_copy(const node *n, const cd_key *key);
/* The time since the origin fetch of this node's copy began, or CD_AGE_UNKNOWN. */
uint64_t node_copy_age_ms(const node *n, const cd_key *key);

void node_begin_resync(node *n);
void node_end_resync(node *n);
void node_abandon_resync(node *n);
/* Removes a slice of what a resync left out, and says whether more remains. */
bool node_sweep(node *n);

/* Removes some of the expired objects and purge holds, and notes whether events still arrive. */
void node_tick(node *n);

#endif
