/*
 * A seeded mesh of cd_leases, with stand-ins for the proxies, the digests and the network. It fails
 * the test if a miss is answered twice or late, or is confirmed a copy that was not there.
 */
#ifndef TESTS_UNIT_LEASE_LEASE_MESH_H
#define TESTS_UNIT_LEASE_LEASE_MESH_H

#include "digest/lease/leases.h"

enum { MESH_MAX_NODES = 64, MESH_MAX_KEYS = 1024 };

/* All zeros, but for the first four, is a mesh with no fault and no digests. */
typedef struct mesh_settings {
    uint64_t seed;
    unsigned nodes;
    uint32_t collapse_ms;
    uint32_t origin_ms;

    uint32_t max_keys;    /* in place of the default */
    uint32_t headers_ms;  /* unless 0, a fetch is reported as streaming after this */
    uint32_t lifetime_ms; /* of a copy; 0 for good */
    uint32_t delay_ms;    /* of each message, which also takes up to as long again, and 1 ms */

    uint32_t digest_lag_ms; /* unless 0, the digests show each store as it was this long ago */
    unsigned false_positive_percent;

    unsigned lost_percent;
    unsigned late_percent; /* by up to two seconds, and so out of order */
    unsigned unknown_member_percent;
    unsigned failed_percent;
    unsigned unreported_percent;
    unsigned cancelled_percent;
    bool uncacheable;

    /*
     * As the modules do: survey the holders, store their copies, keep a copy for `stale_ms` after
     * its lifetime, and take a stale one while there is none here.
     */
    bool surveys;
    uint32_t stale_ms;
    bool reports_origin_failures; /* a failed fetch is the origin's fault */
    uint32_t progress_ms;         /* unless 0, a fetch reports progress this often */
    uint32_t patience_ms;
    unsigned never_waits_percent;
    unsigned draining; /* so many nodes, the last, own no keys */
} mesh_settings;

typedef struct mesh_results {
    uint64_t misses;
    uint64_t origin_fetches;
    uint64_t sibling_fetches;
    uint64_t stale_fetches; /* among those */
    uint64_t busy;
    uint64_t bytes; /* of every message, with its framing */
    uint64_t longest_wait_ms;
    uint64_t slow_misses; /* that took over 100 ms */
} mesh_results;

typedef struct lease_mesh lease_mesh;

lease_mesh *mesh_new(const mesh_settings *settings);
/* Runs until all is quiet, checks that no miss or table entry is left, and frees the mesh. */
mesh_results mesh_finish(lease_mesh *m);

/* A client asks this node's proxy. It is a miss unless the proxy has the key or is getting it. */
void mesh_request(lease_mesh *m, unsigned node, unsigned key);
void mesh_run(lease_mesh *m, uint64_t duration_ms);

/* A frozen node gets its messages when it thaws. */
void mesh_set_frozen(lease_mesh *m, unsigned node, bool frozen);
void mesh_set_origin_down(lease_mesh *m, bool down);
void mesh_evict(lease_mesh *m, unsigned node, unsigned key);
/* Draws each node's view of the members again. */
void mesh_shuffle_members(lease_mesh *m);

/* The node's next misses take only copies that were fetched from now on. */
void mesh_bar_older_copies(lease_mesh *m, unsigned node);

unsigned mesh_random(lease_mesh *m, unsigned range);
mesh_results mesh_results_so_far(const lease_mesh *m);
cd_lease_counters mesh_counters(const lease_mesh *m, unsigned node);

#endif
