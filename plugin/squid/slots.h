/*
 * The shadow of a rock store, or of the memory cache that workers share. Neither is an LRU.
 *
 * A key hashes to one entry of a table, and replaces what was there. An object takes whole slots,
 * and when those run out, a hand goes round the table and frees each entry that it meets. The first
 * rule can be followed exactly. The second depends on sizes that the logs give only nearly, so the
 * hand is steered by each request that proves it wrong.
 *
 * The hand passes over an entry that is locked. With workers, Squid 5 never unlocks a rock entry
 * that it has once read, so whether reading pins an entry is learned from the writes that fail.
 */
#ifndef PLUGIN_SQUID_SLOTS_H
#define PLUGIN_SQUID_SLOTS_H

#include "plugin/squid/shadow.h"

typedef struct slots_shape {
    uint32_t entries; /* 0 for no such store */
    uint32_t slots;
    uint32_t slot_bytes; /* that an object can use */
} slots_shape;

typedef struct squid_slots squid_slots;

/* NULL when out of memory. `owner` must outlive it. */
squid_slots *squid_slots_new(slots_shape shape, const shadow_owner *owner);
void squid_slots_free(squid_slots *s);

/* These accept NULL, for a store that does not exist. */
bool squid_slots_has(const squid_slots *s, const cd_key *key);
void squid_slots_drop(squid_slots *s, const cd_key *key);
void squid_slots_set_expiry(squid_slots *s, const cd_key *key, uint32_t expires);
/* Squid starts with its hand at the first entry. */
void squid_slots_reset_hand(squid_slots *s);
/* Squid did not have the key. */
void squid_slots_saw_miss(squid_slots *s, const cd_key *key);
/* Squid read the key from this store. It is held afterwards, if it was or had only been swept. */
void squid_slots_saw_hit(squid_slots *s, const cd_key *key);
/* Squid could not write the key. */
void squid_slots_saw_refusal(squid_slots *s, const cd_key *key);

/* If this replaces a copy that was still good, drop that first: otherwise it counts as a miss. */
void squid_slots_put(squid_slots *s, const cd_key *key, uint64_t bytes, uint32_t expires);
void squid_slots_drop_entry(squid_slots *s, uint32_t entry);
/* Takes a key that is known from an earlier run, unless its entry has been used since. */
bool squid_slots_adopt(squid_slots *s, const cd_key *key, uint32_t expires);

#endif
