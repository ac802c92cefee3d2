#include "digest/replay/sim/single_cache.h"

#include <stdlib.h>

enum { PREFETCH_AHEAD = 8 };

single_cache *single_cache_new(const mesh_shape *shape, const request_stream *from)
{
    single_cache *s = calloc(1, sizeof *s);
    if (!s)
        return NULL;
    s->shape = *shape;
    s->config = from->config;
    s->has_clock = stream_summary(from)->has_clock;
    bool ok = cache_init(&s->cache, shape);
    for (unsigned slot = 0; slot < PIPELINE_SLOTS; slot++) {
        s->slots[slot].batch = &from->batches[slot];
        ok &= cd_buf_extend(&s->slots[slot].victims, sizeof(cd_key)) != NULL; /* never NULL data */
    }
    if (ok)
        return s;
    single_cache_free(s);
    return NULL;
}

void single_cache_free(single_cache *s)
{
    for (unsigned slot = 0; slot < PIPELINE_SLOTS; slot++)
        cd_buf_free(&s->slots[slot].victims);
    cache_free(&s->cache);
    free(s);
}

static bool serve(single_cache *s, event_batch *out, const request *r, cache_event *event)
{
    cache *c = &s->cache;
    *event = (cache_event){0};
    if (r->time_ms >= s->next_expiry_ms) {
        event->expirations = cache_expire(c, r->time_ms);
        s->next_expiry_ms = next_expiry_ms(r->time_ms);
    }
    if (r->caching.cacheable == CACHEABLE_NO)
        return true;
    const object_id id = store_find(&c->store, &r->key);
    event->hit = cache_is_fresh(c, id, r->time_ms);
    if (event->hit)
        return cache_serve(c, id, r->size_bytes);

    const response fetched = {&r->key, batch_size_bytes(out->batch, r),
                              request_expires_ms(s->config, r, r->time_ms)};
    const size_t before = out->victims.len;
    if (!cache_admit(c, &fetched, id, &event->admitted))
        return false;
    event->evictions = (uint32_t)((out->victims.len - before) / sizeof(cd_key));
    s->filled |= event->evictions > 0;
    return true;
}

bool single_cache_step(void *self, unsigned slot, cd_error *err)
{
    single_cache *s = self;
    event_batch *out = &s->slots[slot];
    const batch *b = out->batch;
    out->victims.len = 0;
    s->cache.store.victims = &out->victims;
    for (size_t i = 0; i < b->count; i++) {
        const request *r = &b->requests[i];
        if (i + PREFETCH_AHEAD < b->count)
            __builtin_prefetch(store_bucket(&s->cache.store, &r[PREFETCH_AHEAD].key));
        if (!serve(s, out, r, &out->events[i]))
            return CD_FAIL_MEMORY(err);
    }
    if (out->victims.failed)
        return CD_FAIL_MEMORY(err);
    return true;
}
