/*
 * One cache or several, as a stage that turns requests into events. A cache keeps what it fetches,
 * from wherever, and serving a sibling does not change it. So the events are the same whatever
 * the strategy, and all strategies share them.
 */
#ifndef REPLAY_MESH_H
#define REPLAY_MESH_H

#include "digest/replay/sim/policy.h"
#include "digest/replay/sim/request_stream.h"

typedef struct mesh_shape {
    const policy *policy;
    cache_size capacity; /* of each node */
    unsigned nodes;
    spread spread;
    bool hashed; /* a node passes each request on to the one that owns its key */
} mesh_shape;

/* What one request did. Evictions come before the admission. */
typedef struct cache_event {
    uint64_t holders; /* a bit for each node that had the object; after a hit, only this one's */
    uint32_t evictions;
    uint8_t node; /* whose cache took the request */
    bool hit;
    bool admitted;
    bool forwarded; /* it came to another node first */
} cache_event;

typedef struct event_batch {
    const batch *batch;
    cache_event events[BATCH_REQUESTS];
    cd_buf victims; /* keys, in the order of the events */
} event_batch;

typedef struct mesh {
    mesh_shape shape;
    cache caches[MAX_NODES];
    event_batch slots[PIPELINE_SLOTS];
    uint64_t evictions;
} mesh;

/* NULL when out of memory. */
mesh *mesh_new(const mesh_shape *shape, const request_stream *from);
void mesh_free(mesh *m);

stage_step mesh_step;

/* The share of all requests that the busiest node took. */
double mesh_busiest_share(const mesh *m);

/* A cursor over a batch's events. */
typedef struct cursor {
    const request *request;
    const cache_event *event;
    const cd_key *victims; /* event->evictions of them */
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

static inline void cursor_advance(cursor *m)
{
    m->victims += m->event->evictions;
    m->request++;
    m->event++;
    m->number++;
}

#endif
