/* The copies that the proxy holds: when each was fetched, and whether it may be shared. */
#ifndef PEERD_NODE_COPIES_H
#define PEERD_NODE_COPIES_H

#include "peerd/node/node.h"

/* A fetch has stored the copy, which ends its lease. `by`, unless NULL, gets what covers it. */
cd_cover node_stored(node *n, const cd_key *key, const cd_copy *copy, cd_purge *by);
/* The copy was there already. */
void node_listed(node *n, const cd_key *key, const cd_copy *copy);
/* As either of those, for a feed that knows only that the copy is fresh until `expires`. */
void node_add(node *n, const cd_key *key, uint32_t expires);
void node_remove(node *n, const cd_key *key, cd_removal why);
void node_report_fetch(node *n, const cd_key *key, cd_fetch_event event);
/* Ends a resync without removing the keys that it has not listed. */
void node_abandon_resync(node *n);

/* The Unix time until which an advertised copy is fresh. */
uint32_t node_fresh_until(const node *n, const cd_entry *copy);
bool node_has_fresh_copy(const node *n, const cd_key *key);
/* All zeros if there is no copy, or its fetch is unknown. */
cd_fetch_id node_copy_fetch(const node *n, const cd_key *key);
/* The time since the origin fetch of this node's copy began, or CD_AGE_UNKNOWN. */
uint64_t node_copy_age_ms(const node *n, const cd_key *key);
/* For a lease's HAVE: the last purge that the copy, or the one arriving, is known to follow. */
uint32_t node_copy_follows(const node *n, const cd_key *key, uint64_t age_ms);

/*
 * The fetch id for a sibling's copy, from its holder's HAVE. `began_ms` is on the loop's clock, or
 * CD_BEGAN_UNKNOWN.
 */
cd_fetch_id node_inherit_fetch(node *n, const cd_key *key, int64_t began_ms, uint32_t purge_tag);
/* The last result of that for the key, if it was recent. */
cd_fetch_id node_sibling_fetch(const node *n, const cd_key *key);

/* Withdraws the copies from before cd_holds_withheld_before(), in the next calls of the second. */
void node_begin_withholding(node *n);
/* Also forgets the dates of copies that have expired. Says whether more remains. */
bool node_review_copies(node *n);

#endif
