/*
 * A seeded mesh of proxies, each with the library's relay, holds and leases, connected as peerd
 * connects them. Each node has a clock of its own. The origin's version of a URL rises just before
 * each purge of it.
 */
#ifndef TESTS_UNIT_PURGE_PURGE_MESH_H
#define TESTS_UNIT_PURGE_PURGE_MESH_H

#include "digest/purge/holds.h"
#include "digest/purge/relay.h"

enum { PURGE_NODES = 4, PURGE_URLS = 12 };

typedef struct purge_mesh_config {
    uint64_t seed;
    uint64_t log_bytes;
    bool flushes;
    unsigned loss_percent;     /* of messages */
    bool skips_repeated_purge; /* a planted fault: fetches that a purge overtook are stored */
} purge_mesh_config;

typedef struct purge_mesh_counts {
    unsigned origin_fetches;
    unsigned sibling_fetches;
    unsigned barred_copies_taken; /* older than a purge that the asker's peerd had held */
    unsigned gaps;
    unsigned flushes;
} purge_mesh_counts;

typedef struct purge_mesh purge_mesh;

purge_mesh *purge_mesh_new(const purge_mesh_config *config);
void purge_mesh_free(purge_mesh *m);

void purge_mesh_run(purge_mesh *m, unsigned ms);
void purge_mesh_request(purge_mesh *m, unsigned node, unsigned url);
/* By the proxy, or as by `digestctl purge --all`. False if it was refused, or peerd is down. */
bool purge_mesh_purge(purge_mesh *m, unsigned node, unsigned url, bool by_operator);

void purge_mesh_set_link(purge_mesh *m, unsigned a, unsigned b, bool up);
void purge_mesh_set_peerd(purge_mesh *m, unsigned node, bool running);
/* A proxy that is paused applies no purges. */
void purge_mesh_pause_proxy(purge_mesh *m, unsigned node, bool paused);

/* Stored copies that are older than the last purge of their URL. */
unsigned purge_mesh_old_copies(const purge_mesh *m);
purge_mesh_counts purge_mesh_count(const purge_mesh *m);
const cd_relay *purge_mesh_relay(const purge_mesh *m, unsigned node);

#endif
