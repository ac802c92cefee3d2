/*
 * Holds: after a purge, no copy from before it may be taken from a sibling (doc/purges.md).
 *
 * Times in milliseconds are on this node's steady clock. A hold ends at a Unix time, like a key, so
 * that it can be saved.
 */
#ifndef CABDIGEST_PURGE_HOLDS_H
#define CABDIGEST_PURGE_HOLDS_H

#include "cabdigest/keyset.h"
#include "digest/core/slice.h"
#include "digest/lease/leases.h"

/*
 * Two keys are reserved for a node that has missed purges. A hold on the first applies to every
 * key. One on the second says that the node's own older copies are in doubt too.
 */
extern const cd_key cd_every_key, cd_own_copies_key;

typedef struct cd_hold {
    cd_key key;
    uint64_t purged_ms; /* no earlier than the purge */
    uint32_t expires;
    uint32_t tag; /* of a relayed purge, or 0 */
    slice url;    /* of a relayed purge, so that it can be repeated */
} cd_hold;

typedef struct cd_holds cd_holds;

/* `seed` is as for cd_keyset_new(). NULL when out of memory. */
cd_holds *cd_holds_new(uint64_t seed, uint64_t now_ms);
/* Accepts NULL. */
void cd_holds_free(cd_holds *holds);

/* False when out of memory. */
bool cd_holds_put(cd_holds *holds, const cd_hold *hold);
void cd_holds_remove(cd_holds *holds, const cd_key *key);

/*
 * The held keys, for counting, saving and expiring them. A key that is put there directly, as when
 * it is restored, counts as purged when the holds were made.
 */
cd_keyset *cd_holds_keys(const cd_holds *holds);

/* Which copies of the key may be taken. All zeros means any. */
cd_barrier cd_holds_barrier(const cd_holds *holds, const cd_key *key, uint32_t unix_time);
/* Whether the key was purged within the last minute. */
bool cd_holds_is_recent(const cd_holds *holds, const cd_key *key, uint64_t now_ms);

/* The proxy has been sent to the origin, or to a sibling whose copy passed the barrier. */
void cd_holds_note_miss(cd_holds *holds, const cd_key *key, bool to_sibling);

/* In these, `age_ms` is the time since a copy's origin fetch began, or CD_AGE_UNKNOWN. */

/* The tag of the key's last purge, if this node's copy is known to be newer. Otherwise 0. */
uint32_t cd_holds_tag(const cd_holds *holds, const cd_key *key, uint64_t age_ms, uint64_t now_ms);

/*
 * For a copy that has just been stored: the URL to purge again if its fetch was under way during a
 * relayed purge. Otherwise it is empty. It is valid until the next cd_holds_put().
 */
slice cd_holds_check_admission(const cd_holds *holds, const cd_key *key, uint64_t age_ms,
                               uint64_t now_ms);

/* Whether a copy must not be shared, because it may predate a purge that this node missed. */
bool cd_holds_doubts(const cd_holds *holds, uint64_t age_ms, uint64_t now_ms, uint32_t unix_time);

#endif
