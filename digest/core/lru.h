/* A hash table that also keeps its entries in the order of their last use. */
#ifndef CABDIGEST_CORE_LRU_H
#define CABDIGEST_CORE_LRU_H

#include <sys/queue.h>

#include "cabdigest/key.h"

/* The first half of a key. Two keys that share one can cost a wasted request, and no more. */
typedef uint64_t cd_short_key;

static inline cd_short_key cd_shorten(const cd_key *key)
{
    return cd_key_half(key, 0);
}

/* The first member of every entry. */
typedef struct cd_lru_entry {
    cd_short_key key;
    uint64_t used_ms;
    struct cd_lru_entry *next_in_bucket;
    TAILQ_ENTRY(cd_lru_entry) order;
} cd_lru_entry;

/* It must not move after cd_lru_init(). It owns its entries, which never move. */
typedef struct cd_lru {
    size_t entry_bytes;
    uint64_t seed;
    cd_lru_entry **buckets;
    uint32_t bucket_count;
    size_t count;
    TAILQ_HEAD(, cd_lru_entry) order;
} cd_lru;

void cd_lru_init(cd_lru *table, size_t entry_bytes, uint64_t seed);
void cd_lru_free(cd_lru *table);

/* All three give NULL if there is none. */
void *cd_lru_find(const cd_lru *table, cd_short_key key);
void *cd_lru_oldest(const cd_lru *table);
void *cd_lru_newer(const void *entry);

/* Makes the key's entry the newest. A new one is all zeros. NULL when out of memory. */
void *cd_lru_use(cd_lru *table, cd_short_key key, uint64_t now_ms);
/* Frees the entry. Accepts NULL. */
void cd_lru_remove(cd_lru *table, void *entry);

/* Removes the oldest entries until at most `count` are left. */
void cd_lru_trim(cd_lru *table, size_t count);
/* Removes the entries that have been unused for `lifetime_ms`. */
void cd_lru_expire(cd_lru *table, uint64_t lifetime_ms, uint64_t now_ms);
/* When the oldest entry will have been unused for `lifetime_ms`, or UINT64_MAX. */
uint64_t cd_lru_next_expiry_ms(const cd_lru *table, uint64_t lifetime_ms);

#endif
