/* For formats that repeat their fields' names on every line, so that each is looked up once. */
#ifndef REPLAY_LOG_FIELDS_NAME_CACHE_H
#define REPLAY_LOG_FIELDS_NAME_CACHE_H

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "digest/replay/log/fields/roles.h"

enum { NAME_CACHE_SLOTS = 1024, NAME_CACHE_PROBES = 4 };

/* All zeros is empty. */
typedef struct name_cache {
    uint64_t hashes[NAME_CACHE_SLOTS];
    meaning meanings[NAME_CACHE_SLOTS];
} name_cache;

/* `parent` is the hash of the object that the name is nested in, or 0. */
__attribute__((flatten)) static inline uint64_t name_hash(slice name, uint64_t parent)
{
    return XXH3_64bits(name.at, name.len) + parent * 31;
}

/* The place of a name's meaning. If `*is_new`, the caller must fill it in. */
static inline meaning *name_cache_find(name_cache *cache, uint64_t hash, bool *is_new)
{
    size_t slot = hash % NAME_CACHE_SLOTS;
    for (size_t i = 1; i < NAME_CACHE_PROBES && cache->hashes[slot] && cache->hashes[slot] != hash;
         i++)
        slot = (slot + 1) % NAME_CACHE_SLOTS;
    *is_new = cache->hashes[slot] != hash;
    cache->hashes[slot] = hash;
    return &cache->meanings[slot];
}

#endif
