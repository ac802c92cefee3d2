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
#include "peerd/node/unshared.h"
#include "peerd/node/uses.h"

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

typedef struct dated_fetch {
    cd_lru_entry entry;
    cd_fetch_id fetch;
} dated_fetch;

/* What tells a proxy's cache from the one that it had before. The first two are saved. */
typedef struct cache_identity {
    uint64_t generation;            /* a hash of the setting, or 0 if that is not set */
    cd_moment had_copies;           /* when it first did, or was last emptied; 0 on a new node */
    cd_moment old_generation_until; /* 0 unless the proxy has yet to purge another generation */
} cache_identity;

/* The time of day may step. These are what it is ahead of the monotonic clock, in seconds. */
typedef struct clock_offsets {
    int64_t at_start_s;
    int64_t believed_s;
    uint64_t agreed_ms; /* when the believed one was last right */
} clock_offsets;

/* Is told of each change. `expires` is the end of a copy's freshness, or of a hold. */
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
    cd_holds_outlook outlook;
    clock_offsets clock;
    uint32_t boot;  /* as in cd_relay_config */
    cd_saver saver; /* of the state directory, if there is one */
    cache_identity cache;
    bool is_catching_up; /* with the siblings, and the purges that it missed; so it is not ready */

    /* For copies: when their freshness ends, and in the tag, their fetches' moments in seconds. */
    cd_keyset *dates;
    cd_lru exact_fetches;   /* of the most recent copies */
    cd_lru sibling_fetches; /* of the most recent answers */
    unsigned review_shard;
    unsigned shards_to_review;

    cd_leases *leases; /* borrowed; NULL without `collapse` */
    cd_relay *relay;   /* borrowed */
    use_counts *uses;  /* borrowed; NULL until the proxy can take part in a drain */
    resync resync;
    cd_journal *journal;
    bool journal_grew; /* since readers were last woken */

    node_counters counters;
    savings savings;
    unshared_log unshared;
    uint64_t started_ms;
    uint64_t event_ms;    /* the last tick that found new events */
    uint64_t events_seen; /* the count of events at that tick */
    log_limit memory_log;
    log_limit purge_log;
    log_limit relay_log;
    log_limit clock_log;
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
/* `name` is a URL, or key:HEX. */
cd_key node_key_of(const node *n, slice name);

/* Brings `outlook` up to date. Returns the Unix time, less any step forward that may be undone. */
uint32_t node_read_clocks(node *n);
/* The time of day at which a hold expires, for saving it. 0 stays 0. */
uint32_t node_hold_end(const node *n, uint32_t expires);
void node_save_cache(const node *n, cd_saver saver);

/* Moves the messages that are due into the journal. */
void node_publish(node *n);

/* Publishes all pending changes outside the budget. Only for when no stream has a reader. */
void node_refresh(node *n);

#endif
