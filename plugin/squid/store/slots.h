/*
 * The model of a rock store, or of the memory cache that workers share. Neither is an LRU.
 *
 * A key hashes to one entry of a table, and replaces what was there. An object takes whole slots.
 * When those run out, a clock hand sweeps the table and frees each entry that it passes. The first
 * rule can be modelled exactly. The second depends on sizes that the logs give only approximately,
 * so each request that contradicts the model moves its hand towards Squid's.
 *
 * The hand skips a locked entry. With workers, Squid 5 never unlocks a rock entry that it has read.
 * The model learns whether reading pins an entry from the writes that fail.
 */
#ifndef PLUGIN_SQUID_STORE_SLOTS_H
#define PLUGIN_SQUID_STORE_SLOTS_H

#include "plugin/squid/store/model.h"

typedef struct slots_geometry {
    uint32_t entries; /* 0 for no such store */
    uint32_t slots;
    uint32_t slot_bytes; /* that an object can use */
} slots_geometry;

typedef struct squid_slots squid_slots;

/* NULL when out of memory. `callbacks` must outlive it. */
squid_slots *squid_slots_new(slots_geometry geometry, const model_callbacks *callbacks);
void squid_slots_free(squid_slots *s);

/* These accept NULL, for a store that does not exist. */
bool squid_slots_has(const squid_slots *s, const cd_key *key);
void squid_slots_drop(squid_slots *s, const cd_key *key);
void squid_slots_set_expiry(squid_slots *s, const cd_key *key, uint32_t expires);
/* Squid starts with its hand at the first entry. */
void squid_slots_reset_hand(squid_slots *s);
/* Squid did not have the key. */
void squid_slots_saw_miss(squid_slots *s, const cd_key *key);
/* Squid read the key from this store. If the model had swept the key, it is restored. */
void squid_slots_saw_hit(squid_slots *s, const cd_key *key);
/* Squid could not write the key. */
void squid_slots_saw_write_failure(squid_slots *s, const cd_key *key);

/* If this replaces a copy that was still good, drop that first: otherwise it counts as a miss. */
void squid_slots_put(squid_slots *s, const cd_key *key, uint64_t bytes, uint32_t expires);
void squid_slots_drop_entry(squid_slots *s, uint32_t entry);
/* Takes a key that is known from an earlier run, unless its entry has been used since. */
bool squid_slots_adopt(squid_slots *s, const cd_key *key, uint32_t expires);

#endif
