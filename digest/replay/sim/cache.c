#include "digest/replay/sim/cache.h"

#include <stdlib.h>

bool cache_init(cache *c, const mesh_shape *shape)
{
    *c = (cache){.policy = shape->policy, .in_bytes = shape->capacity.in_bytes};
    return store_init(&c->store, shape->capacity.amount);
}

void cache_free(cache *c)
{
    store_free(&c->store);
    free(c->state);
}

static uint32_t weight_of(uint64_t size_bytes)
{
    return size_bytes == 0 ? 1 : size_bytes < UINT32_MAX ? (uint32_t)size_bytes : UINT32_MAX;
}

bool cache_serve(cache *c, object_id id, uint64_t size_bytes)
{
    c->now++;
    /* The first response may have been partial, or had no size. The next miss evicts to fit. */
    if (c->in_bytes && size_bytes > 0 && size_bytes <= c->store.capacity &&
        weight_of(size_bytes) > c->store.objects[id].weight)
        store_set_weight(&c->store, id, weight_of(size_bytes));
    return c->policy->hit(c, id);
}

/* A policy may reject a large object by evicting it at once. That is not sent to siblings. */
static bool cancel_eviction(cd_buf *victims, size_t from, const cd_key *key)
{
    for (size_t at = from; at < victims->len; at += sizeof *key) {
        if (memcmp(victims->data + at, key, sizeof *key) == 0) {
            victims->len -= sizeof *key;
            memmove(victims->data + at, victims->data + victims->len, sizeof *key);
            return true;
        }
    }
    return false;
}

bool cache_admit_any(cache *c, const response *r, object_id id, bool *admitted)
{
    cache_store *s = &c->store;
    *admitted = false;
    if (store_is_cached(s, id)) {
        if (!expiry_set(&s->expiries, id, r->expires_ms))
            return false;
        return cache_serve(c, id, r->size_bytes);
    }
    c->now++;
    const uint64_t size = c->in_bytes ? r->size_bytes : 1;
    if (size > s->capacity)
        return true;
    const size_t before = s->victims->len;
    if (!c->policy->miss(c, r->key, weight_of(size), id))
        return false;
    CD_ASSERT(store_cached_weight(s) <= s->capacity);
    if (c->in_bytes && cancel_eviction(s->victims, before, r->key))
        return true;
    *admitted = true;
    if (r->expires_ms == NEVER_MS)
        return true;
    id = store_find(s, r->key);
    if (!store_is_cached(s, id))
        return true;
    return expiry_set(&s->expiries, id, r->expires_ms);
}

uint32_t cache_expire(cache *c, uint64_t now_ms)
{
    uint32_t count = 0;
    for (; expiry_soonest(&c->store.expiries).at_ms <= now_ms; count++)
        store_evict(&c->store, expiry_soonest(&c->store.expiries).id);
    return count;
}
