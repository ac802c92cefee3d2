/* Least recently used. */
#include "digest/replay/sim/policy.h"

enum { CACHED };

static bool hit(cache *c, object_id id)
{
    store_move(&c->store, id, CACHED);
    return true;
}

static bool miss(cache *c, const cd_key *key, uint32_t weight, object_id ghost)
{
    (void)ghost;
    cache_store *s = &c->store;
    while (s->weights[CACHED] + weight > s->capacity)
        store_evict(s, store_oldest(s, CACHED));
    __builtin_prefetch(store_bucket(s, &s->objects[s->objects[CACHED].newer].key)); /* goes next */
    return store_add(s, key, weight, CACHED) != 0;
}

const policy policy_lru = {"lru", hit, miss};
