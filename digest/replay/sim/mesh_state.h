/* What the files of the mesh share: mesh.c has the clock, and the other two what happens in time.
 */
#ifndef REPLAY_MESH_STATE_H
#define REPLAY_MESH_STATE_H

#include <sys/queue.h>

#include "cabdigest/ranking.h"
#include "digest/replay/sim/event_queue.h"
#include "digest/replay/sim/mesh.h"
#include "digest/replay/sim/peak.h"

enum { NO_NODE = MAX_NODES };

typedef struct node {
    mesh *mesh;
    unsigned index;
    cache cache;
    cd_keyset *fetching; /* the keys of its fetches in flight */
    void *digest;        /* NULL unless the method is BY_DIGEST */
    cd_keep *keep;
    cd_leases *leases; /* NULL without leases */
    uint64_t lease_timer_ms;
    uint64_t requests;
    cd_rank ranks[MAX_NODES]; /* what it has seen of each sibling */
} node;

/* A miss, from its arrival until the response has come. */
typedef struct fetch {
    LIST_ENTRY(fetch) link;
    node *node;
    request request;
    uint64_t number; /* of the request */
    uint64_t size_bytes;
    uint64_t origin_us;  /* how long the origin would take */
    uint64_t expires_ms; /* of the response */
    unsigned sibling;    /* the one that is asked, or NO_NODE */
    bool retried;        /* a sibling that the lease protocol gave did not deliver */
} fetch;

struct mesh {
    result *result;
    const sim_config *config;
    const batch *batches;
    method method;
    const digest_ops *ops; /* NULL unless the method is BY_DIGEST */
    uint64_t delay_us;     /* between two nodes, one way */

    uint64_t now_us;
    uint64_t requests;
    uint64_t next_expiry_ms;
    event_queue events;
    LIST_HEAD(, fetch) fetches;
    cd_buf victims; /* of the latest change to a cache */

    outcomes counts;
    traffic queries; /* ICP's, to one sibling and back */
    uint64_t lease_messages;
    peak_meter origin_peak;
    bool filled;

    unsigned node_count;
    node nodes[];
};

static inline uint64_t mesh_now_ms(const mesh *m)
{
    return m->now_us / 1000;
}

static inline void mesh_schedule(mesh *m, uint64_t after_us, event_kind kind, fetch *f)
{
    events_push(&m->events, (event){.at_us = m->now_us + after_us, .kind = kind, .fetch = f});
}

static inline bool node_has_fresh(const node *n, const cd_key *key)
{
    return cache_is_fresh(&n->cache, store_find(&n->cache.store, key), mesh_now_ms(n->mesh));
}

static inline const cd_key *mesh_victims(const mesh *m)
{
    return (const cd_key *)m->victims.data;
}

/* mesh_fetch.c: a request's way to a cache, a sibling or the origin. */

bool fetch_take_request(mesh *m, const batch *b, const request *r, cd_error *err);
bool fetch_handle(mesh *m, const event *e, cd_error *err);

/* mesh_leases.c: the library's lease protocol between the nodes. */

/* False when out of memory. */
bool leases_start(node *n);
/* Sets the fetch's `sibling` when the answer comes, and schedules EVENT_SOURCE_CHOSEN. */
void leases_acquire(fetch *f, const unsigned *candidates, size_t count);
/* These two do nothing at a node without leases. */
void leases_fetched(const fetch *f);
void leases_removed(node *n, const cd_key *keys, size_t count);
void leases_handle(mesh *m, const event *e);

#endif
