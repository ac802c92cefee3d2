/*
 * Hyperbolic caching (Blankstein, Sen and Freedman, USENIX ATC 2017): of a few objects drawn at
 * random, evict the one with the fewest hits for the time that it has been cached. As in the CAB
 * authors' simulator, the clock counts requests and an admission is not a hit.
 */
#include "digest/core/mix.h"
#include "digest/replay/sim/policy.h"

enum { CACHED, SAMPLES = 8 };

static bool hit(cache *c, object_id id)
{
    object *o = &c->store.objects[id];
    o->uses += o->uses < UINT32_MAX;
    return true;
}

static double priority(const cache *c, object_id id)
{
    const object *o = &c->store.objects[id];
    return o->uses / (double)(c->now - o->stamp);
}

/* The cache must not be empty. */
static object_id choose_victim(const cache *c, uint64_t *random)
{
    const cache_store *s = &c->store;
    object_id victim = 0;
    double lowest = 0;
    for (unsigned drawn = 0; drawn < SAMPLES && (!victim || lowest > 0);) {
        const object_id id = QUEUES + cd_random_below(random, s->high - QUEUES);
        if (!store_is_cached(s, id))
            continue;
        drawn++;
        if (!victim || priority(c, id) < lowest) {
            victim = id;
            lowest = priority(c, id);
        }
    }
    return victim;
}

static bool miss(cache *c, const cd_key *key, uint32_t weight, object_id ghost)
{
    (void)ghost;
    cache_store *s = &c->store;
    uint64_t random = c->now;
    while (s->weights[CACHED] + weight > s->capacity)
        store_evict(s, choose_victim(c, &random));
    const object_id id = store_add(s, key, weight, CACHED);
    if (id)
        s->objects[id].stamp = c->now;
    return id != 0;
}

const policy policy_hyperbolic = {"hyperbolic", hit, miss};
