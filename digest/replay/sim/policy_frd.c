/*
 * FRD (Park and Park, MSST 2017). A new object passes through a small LRU filter and leaves a
 * ghost. It enters the main LRU queue only if it is asked for again while that ghost is newer than
 * the main queue's oldest object. Stamps are times of last use.
 */
#include "digest/replay/sim/policy.h"

enum { FILTER, MAIN };

/* FRD sets no limit to its ghosts, and a long scan would fill the memory with them. */
enum { FILTER_PERCENT = 10, GHOSTS_PER_OBJECT = 64 };

static uint64_t main_limit(const cache_store *s)
{
    return s->capacity * (100 - FILTER_PERCENT) / 100;
}

/* A ghost weighs 1, and they queue in the order of their stamps. */
static void prune_ghosts(cache_store *s)
{
    const object_id bottom = store_oldest(s, MAIN);
    const uint64_t horizon = bottom ? s->objects[bottom].stamp : 0;
    const uint64_t most = GHOSTS_PER_OBJECT * (s->count - s->weights[GHOSTS]);
    for (object_id ghost = store_oldest(s, GHOSTS); ghost; ghost = store_oldest(s, GHOSTS)) {
        if (s->objects[ghost].stamp >= horizon && s->weights[GHOSTS] <= most)
            break;
        store_remove(s, ghost);
    }
}

static void evict_from_filter(cache_store *s)
{
    const object_id id = store_oldest(s, FILTER);
    store_report_victim(s, id);
    store_set_weight(s, id, 1);
    store_move(s, id, GHOSTS);
}

static bool hit(cache *c, object_id id)
{
    cache_store *s = &c->store;
    s->objects[id].stamp = c->now;
    store_move(s, id, s->objects[id].queue);
    prune_ghosts(s);
    return true;
}

static bool miss(cache *c, const cd_key *key, uint32_t weight, object_id ghost)
{
    cache_store *s = &c->store;
    const bool warming = store_cached_weight(s) + weight <= main_limit(s);
    const unsigned queue = warming || (ghost && weight <= main_limit(s)) ? MAIN : FILTER;
    if (ghost)
        store_remove(s, ghost);
    while (queue == MAIN && s->weights[MAIN] + weight > main_limit(s))
        store_evict(s, store_oldest(s, MAIN));
    while (store_cached_weight(s) + weight > s->capacity) {
        if (store_oldest(s, FILTER))
            evict_from_filter(s);
        else
            store_evict(s, store_oldest(s, MAIN));
    }
    const object_id id = store_add(s, key, weight, queue);
    if (!id)
        return false;
    s->objects[id].stamp = c->now;
    prune_ghosts(s);
    return true;
}

const policy policy_frd = {"frd", hit, miss};
