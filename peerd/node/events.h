/* What a proxy tells the node and asks of it, as plugin_host describes. */
#ifndef PEERD_EVENTS_H
#define PEERD_EVENTS_H

#include "peerd/node/node.h"

void node_add(node *n, const cd_key *key, uint32_t expires);
void node_remove(node *n, const cd_key *key, cd_removal why);
void node_request(node *n, const cd_key *key, cd_outcome outcome);
void node_outcome(node *n, slice name, bool hit);
void node_served(node *n, const cd_key *key, uint64_t body_bytes);
size_t node_lookup(node *n, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS]);
void node_report_fetch(node *n, const cd_key *key, cd_fetch_event event);
void node_fetched(node *n, const cd_key *key, uint64_t age_ms);
bool node_is_awaited(const node *n, const cd_key *key);

/* Finishes an `add` that no `fetched` has followed. Call it at each turn of the loop. */
void node_settle(node *n);

/* Which of the siblings' copies may be taken. node_lookup() selects nobody unless all may. */
cd_barrier node_barrier(const node *n, const cd_key *key);
/* As node_lookup(), for a caller that checks the copies against the barrier. */
size_t node_candidates(node *n, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS]);
/* A miss on a key with a barrier has been answered. */
void node_note_held_miss(node *n, const cd_key *key, bool to_sibling);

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
