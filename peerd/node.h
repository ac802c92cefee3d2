/*
 * The running daemon. The node owns every part, and each part reaches the others through it.
 * main.c starts and stops them.
 */
#ifndef PEERD_NODE_H
#define PEERD_NODE_H

#include "digest/journal.h"
#include "digest/util/log.h"
#include "peerd/config.h"

typedef struct server server;
typedef struct mesh mesh;
typedef struct control control;

typedef struct node_counters {
    uint64_t lookups;
    uint64_t lookups_named;
    uint64_t readers;
    uint64_t readers_lost;
    uint64_t joins;
    uint64_t join_bytes;
    uint64_t joins_refused;
} node_counters;

struct node {
    config config;
    site site;
    char *socket_path; /* absolute */
    plugin_host host;

    uv_loop_t loop;
    uv_timer_t tick;
    uv_idle_t work; /* runs while long work remains */
    uv_prepare_t before_sleep;
    uint64_t started_ms;

    cd_hasher *hasher;
    cd_publisher *publisher;
    cd_journal *journal;
    bool journal_grew; /* since readers were last woken */
    void *feeds[MAX_PLUGINS];
    server *server;
    mesh *mesh;
    control *control;

    node_counters counters;
    log_limit memory_log;
};

/* Sets up the publisher from `config`. Call node_close() whether or not it succeeds. */
bool node_open(node *n, cd_error *err);
void node_close(node *n);

bool node_start_feeds(node *n, cd_error *err);
void node_stop_feeds(node *n);

/* The proxy's events. */
void node_add(node *n, const cd_key *key, uint32_t expires);
void node_remove(node *n, const cd_key *key, cd_removal why);
void node_request(node *n, const cd_key *key, cd_outcome outcome);

/* Moves the messages that are due into the journal. */
void node_publish(node *n);

/* With no reader on a stream there is no link to charge, so what is pending is published free. */
void node_refresh_if_unread(node *n);

size_t node_lookup(node *n, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS]);

#endif
