/*
 * A seeded mesh of proxies, each with the library's relay, holds and leases, connected as peerd
 * connects them. Each host has a clock of its own. The origin changes what a purge matches just
 * before the purge, and a proxy may have several fetches of one URL under way.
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
    unsigned loss_percent; /* of messages */
    bool trusts_arrivals;  /* a planted fault: fetches that a purge overtook are stored */
} purge_mesh_config;

typedef struct purge_mesh_counts {
    unsigned origin_fetches;
    unsigned sibling_fetches;
    unsigned overlapping_fetches;
    unsigned old_copies_stored; /* older than a purge that the proxy had applied */
    unsigned removed[CD_PURGE_KINDS][CD_PURGE_MODES];
    unsigned gaps;
    unsigned flushes;
} purge_mesh_counts;

typedef struct purge_mesh purge_mesh;

purge_mesh *purge_mesh_new(const purge_mesh_config *config);
void purge_mesh_free(purge_mesh *m);

void purge_mesh_run(purge_mesh *m, unsigned ms);
void purge_mesh_request(purge_mesh *m, unsigned node, unsigned url);
/*
 * Purges the URL, or others with it, by the proxy or as by `digestctl purge --all`. False if it was
 * refused, or peerd is down.
 */
bool purge_mesh_purge(purge_mesh *m, unsigned node, unsigned url, cd_purge_kind kind,
                      cd_purge_mode mode, bool by_operator);

void purge_mesh_set_link(purge_mesh *m, unsigned a, unsigned b, bool up);
void purge_mesh_set_peerd(purge_mesh *m, unsigned node, bool running);
/* Stops peerd. The proxy keeps its copies, but not their dates, and the clock starts afresh. */
void purge_mesh_reboot(purge_mesh *m, unsigned node);
/* A proxy that is paused applies no purges. */
void purge_mesh_pause_proxy(purge_mesh *m, unsigned node, bool paused);

/* Fresh copies that are older than the last purge of their URL. */
unsigned purge_mesh_old_copies(const purge_mesh *m);
purge_mesh_counts purge_mesh_count(const purge_mesh *m);
const cd_relay *purge_mesh_relay(const purge_mesh *m, unsigned node);

#endif
