/* What a proxy tells the node and asks of it, as plugin_host describes. */
#ifndef PEERD_EVENTS_H
#define PEERD_EVENTS_H

#include "peerd/node/copies.h"
#include "peerd/node/purges.h"

void node_request(node *n, const cd_key *key, cd_outcome outcome);
void node_request_hits(node *n, const cd_key *key, uint64_t count);
void node_outcome(node *n, slice name, bool hit);
void node_served(node *n, const cd_key *key, slice url, uint64_t body_bytes);
void node_error_prevented(node *n, slice url);
void node_unshared(node *n, unshared_kind kind, slice reason, const cd_key *key, slice url);
bool node_is_awaited(const node *n, const cd_key *key);

/* The publisher counts only those on objects that it knows. */
uint64_t node_hits(const node *n);
/* As savings_totals(). */
json_t *node_savings(const node *n);

/* It selects nobody if node_barrier() bars any copy. */
size_t node_lookup(node *n, const cd_key *key, slice name, const sibling_spec *found[MAX_SIBLINGS]);
/* As node_lookup(), for a caller that checks the copies against the barrier. */
size_t node_candidates(node *n, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS]);
/* A miss on a key with a barrier has been answered. */
void node_note_held_miss(node *n, bool to_sibling);

void node_begin_resync(node *n);
void node_end_resync(node *n);
/* Removes a slice of what a resync left out, and says whether more remains. */
bool node_sweep(node *n);

/* Removes some of the expired objects and purge holds, and notes whether events still arrive. */
void node_tick(node *n);

#endif
