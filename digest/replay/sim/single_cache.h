/*
 * The paper's one cache, as a stage that turns requests into events. It sees every request, whether
 * or not the client asked it, and its fetches take no time. So the events are the same whatever the
 * strategy, and all strategies share them.
 */
#ifndef REPLAY_SINGLE_CACHE_H
#define REPLAY_SINGLE_CACHE_H

#include "digest/replay/sim/cache.h"
#include "digest/replay/sim/request_stream.h"

/* What happened at one request, in this order. */
typedef struct cache_event {
    uint32_t expirations;
    uint32_t evictions;
    bool hit;
    bool admitted;
} cache_event;

typedef struct event_batch {
    const batch *batch;
    cache_event events[BATCH_REQUESTS];
    cd_buf victims; /* keys, in the order of the events */
} event_batch;

typedef struct single_cache {
    mesh_shape shape;
    const sim_config *config;
    bool has_clock;
    cache cache;
    event_batch slots[PIPELINE_SLOTS];
    uint64_t next_expiry_ms;
    bool filled; /* it has evicted something */
} single_cache;

/* NULL when out of memory. */
single_cache *single_cache_new(const mesh_shape *shape, const request_stream *from);
void single_cache_free(single_cache *s);

stage_step single_cache_step;

/* A cursor over a batch's events. */
typedef struct cursor {
    const request *request;
    const cache_event *event;
    const cd_key *expired; /* event->expirations of them, and then the evicted */
    uint64_t number;       /* of the request, from 1 */
} cursor;

static inline cursor cursor_first(const event_batch *e)
{
    return (cursor){e->batch->requests, e->events, (const cd_key *)e->victims.data,
                    e->batch->first + 1};
}

static inline bool cursor_valid(const cursor *m, const event_batch *e)
{
    return m->event < e->events + e->batch->count;
}

static inline const cd_key *cursor_evicted(const cursor *m)
{
    return m->expired + m->event->expirations;
}

static inline void cursor_advance(cursor *m)
{
    m->expired = cursor_evicted(m) + m->event->evictions;
    m->request++;
    m->event++;
    m->number++;
}

#endif
