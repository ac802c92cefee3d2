/*
 * The set of cached keys.
 *
 * It is split by a key's first byte into shards that grow on their own. No insertion moves more
 * than one shard, and long work can go shard by shard while the set keeps changing.
 */
#ifndef CABDIGEST_KEYSET_H
#define CABDIGEST_KEYSET_H

#include "key.h"

enum { CD_SHARDS = 256 };

#define CD_NEVER UINT32_MAX

typedef struct cd_entry {
    cd_key key;
    uint32_t expires; /* Unix time, or CD_NEVER; change it through cd_keyset_put() */
    uint32_t tag;     /* for the set's owner; starts at 0 */
} cd_entry;

typedef struct cd_keyset cd_keyset;

/* A visitor must not change the set. */
typedef void cd_entry_visitor(void *context, const cd_entry *entry);

/* An unguessable `seed` keeps clients from choosing URLs that crowd one spot of the table. */
cd_keyset *cd_keyset_new(uint64_t seed);
void cd_keyset_free(cd_keyset *set);

size_t cd_keyset_count(const cd_keyset *set);

/* Entries stay where they are only until the set next changes. */
cd_entry *cd_keyset_find(const cd_keyset *set, const cd_key *key);
/* Adds the key or updates its expiry. NULL when out of memory. */
cd_entry *cd_keyset_put(cd_keyset *set, const cd_key *key, uint32_t expires, bool *added);
/* Says whether the key was there, and copies its entry to `removed` unless that is NULL. */
bool cd_keyset_remove(cd_keyset *set, const cd_key *key, cd_entry *removed);

/*
 * A hint that these keys are about to be found, put or removed. Their cache misses then overlap,
 * where otherwise each would wait for its own. Give a few dozen; it takes up to 64.
 */
void cd_keyset_prefetch(const cd_keyset *set, const cd_key *keys, size_t count);

static inline unsigned cd_key_shard(const cd_key *key)
{
    return key->bytes[0];
}

/* Visits one shard and returns how many entries it has. */
size_t cd_keyset_visit(const cd_keyset *set, unsigned shard, cd_entry_visitor *visit,
                       void *context);

/* Removes a shard's entries that expire by `now`, visiting each. Returns the slots examined. */
size_t cd_keyset_expire(cd_keyset *set, unsigned shard, uint32_t now, cd_entry_visitor *visit,
                        void *context);

#endif
