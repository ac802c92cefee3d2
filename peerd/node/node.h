/*
 * What this node knows of its proxy's cache: the keys, the purges, and the journal of the digest's
 * messages. It asks the mesh about siblings, and knows none of the parts that call it.
 */
#ifndef PEERD_NODE_NODE_H
#define PEERD_NODE_NODE_H

#include "cabdigest/journal.h"
#include "digest/core/lru.h"
#include "digest/purge/holds.h"
#include "digest/purge/relay.h"
#include "peerd/mesh/mesh.h"
#include "peerd/node/listing.h"
#include "peerd/node/savings.h"

typedef struct node_counters {
    uint64_t events;
    uint64_t hits_unknown;
    uint64_t purges;
    uint64_t purges_repeated;
    uint64_t held_misses;
    uint64_t held_shared;
    uint64_t lookups;
    uint64_t lookups_selected;
} node_counters;

/* A feed lists all that is cached. The keys that it left out are then swept (removed). */
typedef struct resync {
    listing *listed;    /* NULL unless a resync is in progress */
    const void *client; /* the socket's client that began it, if one did */
    bool sweeping;
    unsigned shard; /* the next to sweep */
} resync;

typedef enum node_change { NODE_ADDED, NODE_REMOVED, NODE_PURGED } node_change;

/* When the origin fetch of a stored copy began, on the loop's clock. */
typedef struct fetch_time {
    cd_lru_entry entry;
    uint64_t began_ms;
} fetch_time;

/* An `add` whose `fetched` may still follow. Leases and purges depend on the copy's age. */
typedef struct admission {
    bool pending;
    bool listed; /* by a resync, so it may be an old copy */
    cd_key key;
    uint32_t expires;
} admission;

/* Is told of each change. `expires` is the object's expiry, or the end of a purge's hold. */
typedef struct node_observer {
    void (*changed)(void *context, node_change change, const cd_key *key, uint32_t expires);
    void *context;
    struct node_observer *next;
} node_observer;

struct node {
    uv_loop_t *loop;
    const config *config;
    mesh *mesh;
    node_observer *observers;

    cd_hasher *hasher;
    cd_publisher *publisher;
    cd_holds *holds;
    cd_keyset *purged;     /* the holds' keys; each expires when its hold ends */
    unsigned purged_shard; /* the next to check for expiry */
    cd_lru fetch_times;    /* of the most recent origin fetches */
    cd_leases *leases;     /* borrowed; NULL without `collapse` */
    cd_relay *relay;       /* borrowed; NULL without `purge-siblings` */
    admission admission;
    resync resync;
    cd_journal *journal;
    bool journal_grew; /* since readers were last woken */

    node_counters counters;
    savings savings;
    uint64_t started_ms;
    uint64_t event_ms;    /* the last tick that found new events */
    uint64_t events_seen; /* the count of events at that tick */
    log_limit memory_log;
    log_limit purge_log;
    log_limit relay_log;
};

/* Call node_close() whether or not this succeeds. A node of all zeros may be closed too. */
bool node_open(node *n, uv_loop_t *loop, const config *c, mesh *m, cd_error *err);
void node_close(node *n);

/* The caller owns the observer, which must stay valid until the node's last event. */
void node_observe(node *n, node_observer *observer);

void node_notify(const node *n, node_change change, const cd_key *key, uint32_t expires);
/* Logs that an event is lost. */
void node_out_of_memory(node *n);

const cd_keyset *node_keys(const node *n);

/* Moves the messages that are due into the journal. */
void node_publish(node *n);

/* Publishes all pending changes outside the budget. Only for when no stream has a reader. */
void node_refresh(node *n);

#endif
