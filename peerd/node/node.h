/*
 * The running daemon. The node owns every part, and each part reaches the others through it.
 * main.c starts and stops them.
 */
#ifndef PEERD_NODE_H
#define PEERD_NODE_H

#include "cabdigest/journal.h"
#include "digest/util/log.h"
#include "digest/util/path.h"
#include "peerd/config/config.h"
#include "peerd/node/listing.h"

typedef struct server server;
typedef struct mesh mesh;
typedef struct control control;
typedef struct state_store state_store;
typedef struct history history;

typedef struct node_counters {
    uint64_t events;
    uint64_t hits_unknown;
    uint64_t purges;
    uint64_t lookups;
    uint64_t lookups_named;
    uint64_t readers;
    uint64_t readers_lost;
    uint64_t joins;
    uint64_t join_bytes;
    uint64_t joins_refused;
    uint64_t access_refused;
    uint64_t reloads_refused;
} node_counters;

/* A feed's listing of all that is cached, and then the sweep of what it left out. */
typedef struct resync {
    listing *listed;    /* NULL while there is none */
    const void *client; /* the one on the socket that is listing, if it is one */
    bool sweeping;
    unsigned shard;
} resync;

struct node {
    int argc; /* for a reload */
    char **argv;
    config config;
    site site;
    full_path socket_path;
    plugin_host host;

    uv_loop_t loop;
    uv_timer_t tick;
    uv_idle_t work; /* runs while long work remains */
    uv_prepare_t before_sleep;
    uint64_t started_ms;

    cd_hasher *hasher;
    cd_publisher *publisher;
    cd_keyset *purged; /* each expires when its hold ends */
    unsigned purged_shard;
    resync resync;
    cd_journal *journal;
    bool journal_grew; /* since readers were last woken */

    /* Each is NULL until it has started. */
    state_store *state;
    void *feeds[MAX_PLUGINS];
    server *server;
    mesh *mesh;
    control *control;
    history *history;

    node_counters counters;
    uint64_t events_seen; /* as of `event_ms` */
    uint64_t event_ms;
    log_limit memory_log;
    log_limit purge_log;
};

/* Sets up the publisher from `config`. Call node_close() whether or not it succeeds. */
bool node_open(node *n, cd_error *err);
void node_close(node *n);

bool node_start_feeds(node *n, cd_error *err);
void node_stop_feeds(node *n);

/* Reads the settings again. If they are bad, nothing changes. */
bool node_reload(node *n, cd_error *err);

/* Moves the messages that are due into the journal. */
void node_publish(node *n);

/* With no reader on a stream there is no link to charge, so what is pending is published free. */
void node_refresh_if_unread(node *n);

#endif
