#include "digest/replay/sim/mesh.h"

#include <stdlib.h>

#include "digest/core/mix.h"

enum { PREFETCH_AHEAD = 8 };

mesh *mesh_new(const mesh_shape *shape, const request_stream *from)
{
    mesh *m = calloc(1, sizeof *m);
    if (!m)
        return NULL;
    m->shape = *shape;
    bool ok = true;
    for (unsigned slot = 0; slot < PIPELINE_SLOTS; slot++) {
        m->slots[slot].batch = &from->batches[slot];
        ok &= cd_buf_extend(&m->slots[slot].victims, sizeof(cd_key)) != NULL; /* never NULL data */
    }
    for (unsigned node = 0; node < shape->nodes; node++) {
        m->caches[node].in_bytes = shape->capacity.in_bytes;
        ok &= store_init(&m->caches[node].store, shape->capacity.amount);
    }
    if (ok)
        return m;
    mesh_free(m);
    return NULL;
}

void mesh_free(mesh *m)
{
    for (unsigned slot = 0; slot < PIPELINE_SLOTS; slot++)
        cd_buf_free(&m->slots[slot].victims);
    for (unsigned node = 0; node < m->shape.nodes; node++) {
        store_free(&m->caches[node].store);
        free(m->caches[node].state);
    }
    free(m);
}

static unsigned arrival_node(const mesh_shape *shape, const request *r, uint64_t index)
{
    switch (shape->spread) {
    case SPREAD_CLIENT:
        return cd_scale(cd_mix(r->client), shape->nodes);
    case SPREAD_FILE:
        return r->file % shape->nodes;
    default:
        return (unsigned)(index % shape->nodes);
    }
}

static void route(const mesh *m, const request *r, uint64_t index, cache_event *event)
{
    const mesh_shape *shape = &m->shape;
    const unsigned arrival = arrival_node(shape, r, index);
    /* No node joins or leaves, so any even hash is as good as a ring with many points. */
    const unsigned owner = cd_scale(cd_mix(cd_key_half(&r->key, 0)), shape->nodes);
    event->node = (uint8_t)(shape->hashed ? owner : arrival);
    event->forwarded = event->node != arrival;
}

static uint64_t find_holders(const mesh *m, const cd_key *key)
{
    uint64_t holders = 0;
    for (unsigned node = 0; node < m->shape.nodes; node++) {
        const cache_store *s = &m->caches[node].store;
        holders |= (uint64_t)store_is_cached(s, store_find(s, key)) << node;
    }
    return holders;
}

static uint32_t weight_of(uint64_t size_bytes)
{
    return size_bytes == 0 ? 1 : size_bytes < UINT32_MAX ? (uint32_t)size_bytes : UINT32_MAX;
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

static bool take_hit(const mesh *m, cache *c, const request *r, object_id id)
{
    /* The first response may have been partial, or had no size. The next miss evicts to fit. */
    if (c->in_bytes && r->size_bytes > 0 && r->size_bytes <= c->store.capacity &&
        weight_of(r->size_bytes) > c->store.objects[id].weight)
        store_set_weight(&c->store, id, weight_of(r->size_bytes));
    return m->shape.policy->hit(c, id);
}

static bool serve(mesh *m, event_batch *out, const request *r, cache_event *event)
{
    cache *c = &m->caches[event->node];
    const object_id id = store_find(&c->store, &r->key);
    c->now++;
    event->hit = store_is_cached(&c->store, id);
    if (event->hit) {
        event->holders = UINT64_C(1) << event->node;
        return take_hit(m, c, r, id);
    }
    if (m->shape.nodes > 1 && !m->shape.hashed)
        event->holders = find_holders(m, &r->key);

    const uint64_t size = c->in_bytes ? batch_size_bytes(out->batch, r) : 1;
    if (size > c->store.capacity)
        return true;
    const size_t before = out->victims.len;
    if (!m->shape.policy->miss(c, &r->key, weight_of(size), id))
        return false;
    CD_ASSERT(store_cached_weight(&c->store) <= c->store.capacity);
    event->admitted = true;
    if (c->in_bytes)
        event->admitted = !cancel_eviction(&out->victims, before, &r->key);
    event->evictions = (uint32_t)((out->victims.len - before) / sizeof(cd_key));
    return true;
}

bool mesh_step(void *self, unsigned slot, cd_error *err)
{
    mesh *m = self;
    event_batch *out = &m->slots[slot];
    const batch *b = out->batch;
    out->victims.len = 0;
    for (unsigned node = 0; node < m->shape.nodes; node++)
        m->caches[node].store.victims = &out->victims;

    for (size_t i = 0; i < b->count; i++) {
        const request *r = &b->requests[i];
        out->events[i] = (cache_event){0};
        if (m->shape.nodes > 1)
            route(m, r, b->first + i, &out->events[i]);
        else if (i + PREFETCH_AHEAD < b->count)
            __builtin_prefetch(store_bucket(&m->caches[0].store, &r[PREFETCH_AHEAD].key));
        if (!serve(m, out, r, &out->events[i]))
            return CD_FAIL_MEMORY(err);
    }
    m->evictions += out->victims.len / sizeof(cd_key);
    if (out->victims.failed)
        return CD_FAIL_MEMORY(err);
    return true;
}

double mesh_busiest_share(const mesh *m)
{
    uint64_t most = 0;
    uint64_t all = 0;
    for (unsigned node = 0; node < m->shape.nodes; node++) {
        all += m->caches[node].now;
        most = m->caches[node].now > most ? m->caches[node].now : most;
    }
    return all ? (double)most / (double)all : 0;
}
