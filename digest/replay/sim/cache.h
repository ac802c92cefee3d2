/* One simulated cache: a store, a policy and lifetimes. */
#ifndef REPLAY_CACHE_H
#define REPLAY_CACHE_H

#include "digest/replay/sim/config.h"
#include "digest/replay/sim/policy.h"

/* The caches of a scenario. */
typedef struct mesh_shape {
    const policy *policy;
    cache_size capacity; /* of each node */
    unsigned nodes;
    spread spread;
} mesh_shape;

/* A response that a cache may store. */
typedef struct response {
    const cd_key *key;
    uint64_t size_bytes;
    uint64_t expires_ms; /* or NEVER_MS */
} response;

/* peerd looks for expired keys once a second, and so do these caches. */
static inline uint64_t next_expiry_ms(uint64_t now_ms)
{
    return now_ms - now_ms % 1000 + 1000;
}

/*
 * The key of each object that leaves the cache is appended to `store.victims`, which the caller
 * sets. The functions that return a bool return false when out of memory. Free the cache even if
 * cache_init() fails.
 */
bool cache_init(cache *c, const mesh_shape *shape);
void cache_free(cache *c);

/* Whether an id from store_find() is an object that may be served. */
static inline bool cache_is_fresh(const cache *c, object_id id, uint64_t now_ms)
{
    return store_is_cached(&c->store, id) && now_ms < expiry_of(&c->store.expiries, id);
}

/* Serves a cached object. `size_bytes` is the size in this request's line, or 0. */
bool cache_serve(cache *c, object_id id, uint64_t size_bytes);

/*
 * Stores a response, for whose key store_find() has just given `id`. It is not `*admitted` if it is
 * too large, if the policy rejects it, or if it only renews a stale copy.
 */
bool cache_admit_any(cache *c, const response *r, object_id id, bool *admitted);

/* The same, with the commonest case in line: a new object that has no size and no lifetime. */
static inline bool cache_admit(cache *c, const response *r, object_id id, bool *admitted)
{
    if (id != 0 || c->in_bytes || r->expires_ms != NEVER_MS)
        return cache_admit_any(c, r, id, admitted);
    c->now++;
    *admitted = true;
    return c->policy->miss(c, r->key, 1, 0);
}

/* Removes the objects that have expired, and says how many they were. */
uint32_t cache_expire(cache *c, uint64_t now_ms);

#endif
