/*
 * What a node remembers of purges, and so which copies it may take, keep and share
 * (doc/internals/purges.md). A hold is a purge of one key. The history has the predicates.
 */
#ifndef CABDIGEST_PURGE_HOLDS_H
#define CABDIGEST_PURGE_HOLDS_H

#include "cabdigest/keyset.h"
#include "digest/lease/leases.h"
#include "digest/purge/history.h"
#include "digest/purge/message.h"

/*
 * Reserved keys. A hold on the first bars every key. One on either of the others withholds all of
 * the node's own older copies: it has missed purges, or its proxy could not apply one.
 */
extern const cd_key cd_every_key, cd_own_copies_key, cd_not_applied_key;

/* What a hold does to older copies. Each includes those before it. The values are saved. */
typedef enum cd_hold_strength {
    CD_HOLD_BARS,      /* none is taken from a sibling */
    CD_HOLD_WITHHOLDS, /* this node's own is not shared */
    CD_HOLD_REMOVES,   /* one that arrives is to be removed from the proxy */
    CD_HOLD_STRENGTHS,
} cd_hold_strength;

typedef struct cd_hold {
    cd_key key;
    cd_moment moment;
    uint32_t id; /* the purge's, or 0 */
    cd_hold_strength strength;
} cd_hold;

/* The node keeps this up to date. */
typedef struct cd_holds_outlook {
    cd_moment now;
    uint32_t unix_time;  /* holds expire by it, so it must not jump */
    uint32_t hold_s;     /* how long a purge is remembered */
    bool proxy_checks;   /* the proxy tests each copy that arrives against the history */
    bool siblings_apply; /* every sibling applies every purge of this node */
} cd_holds_outlook;

typedef struct cd_holds cd_holds;

/* `boot` is the relay's. It keeps the pointer to `outlook`. NULL when out of memory. */
cd_holds *cd_holds_new(uint64_t seed, uint32_t boot, const cd_holds_outlook *outlook);
/* Accepts NULL. */
void cd_holds_free(cd_holds *holds);

/* Returns when the hold ends, or 0 when out of memory. */
uint32_t cd_holds_put(cd_holds *holds, const cd_hold *hold);
void cd_holds_remove(cd_holds *holds, const cd_key *key);
/* Adds a purge to the history, and saves it unless it is a hard purge of a URL. */
void cd_holds_remember(cd_holds *holds, const cd_purge *purge, cd_saver saver);

/*
 * The held keys, for counting, saving and expiring them. A key that is put there directly, as when
 * it is restored, bars the copies from before the holds were made.
 */
cd_keyset *cd_holds_keys(const cd_holds *holds);
const cd_history *cd_holds_history(const cd_holds *holds);
/* Whether any purge may bar a copy. */
bool cd_holds_any(const cd_holds *holds);
/* The moment of the key's last hold, or 0. */
cd_moment cd_holds_moment(const cd_holds *holds, const cd_key *key);

/* Taking a copy. `name` is the key's, or empty if that is not known. */

/* Which copies may be taken. All zeros means any. `by` may be NULL; it gets the last purge. */
cd_barrier cd_holds_barrier(const cd_holds *holds, const cd_key *key, slice name, cd_purge *by);

/* The fetch id of a sibling's copy, from a cd_lease_answer. */
cd_fetch_id cd_inherit_fetch(int64_t began_ms, uint32_t purge_tag);

/* Keeping and sharing one. */

typedef struct cd_assessment {
    cd_cover cover;
    cd_purge by;      /* what covers it. The text is the copy's name or the history's */
    bool withheld;    /* it must not be shared */
    uint32_t follows; /* the last purge that matches it and is known to be older, or 0 */
} cd_assessment;

/* A copy whose fetch is unknown, and not inherited, is covered by nothing. */
cd_assessment cd_holds_assess(const cd_holds *holds, const cd_key *key, const cd_copy *copy);
/* No copy from before this moment is shared. 0 if there is none. */
cd_moment cd_holds_withheld_before(const cd_holds *holds);

/* Saving. A purge from another boot, whose moment means nothing now, counts as made at this start.
 */

void cd_holds_save_key(const cd_holds *holds, const cd_key *key, cd_saver saver);
void cd_holds_save_history(const cd_holds *holds, cd_saver saver);
/* False if the entry makes no sense. */
bool cd_holds_restore(cd_holds *holds, const cd_relay_message *entry);

#endif
