/* The results of an experiment, which the reports print. */
#ifndef REPLAY_RESULTS_H
#define REPLAY_RESULTS_H

#include "digest/replay/sim/cache.h"
#include "digest/replay/sim/census.h"
#include "digest/replay/sim/strategy.h"

/* Caches and costs: all that strategies must have in common to be compared. */
typedef struct scenario {
    mesh_shape caches;
    double miss_penalty;
    bool requested; /* or else it is run only for the verdict */
} scenario;

/*
 * What became of the requests. In a mesh, a hit is served where it arrives, and the caches to ask
 * are that node's siblings. With one cache there is only it to ask, from a client that has none.
 */
typedef struct outcomes {
    uint64_t hits;
    uint64_t collapsed; /* hits on a fetch in flight, at the node that took the request */
    uint64_t queries;
    uint64_t sibling_hits;    /* asks that got the object */
    uint64_t false_positives; /* asks that did not */
    uint64_t false_negatives; /* a cache that might have been asked had it, but it was fetched */
    uint64_t origin_fetches;
    uint64_t origin_peak; /* fetches in one second: see peak.h */
    double sibling_bytes; /* of objects; these two are 0 if the log has no sizes */
    double origin_bytes;
} outcomes;

/* What the nodes of a mesh do besides asking each other. All zeros is as a bare peerd does. */
typedef struct sharing {
    double collapse_s;              /* 0 for no leases */
    cd_keep_rule keep;              /* unset is played as always */
    uint32_t packet_overhead_bytes; /* if above 0, in place of the config's */
} sharing;

static inline bool same_sharing(sharing a, sharing b)
{
    return a.collapse_s == b.collapse_s && a.keep == b.keep &&
           a.packet_overhead_bytes == b.packet_overhead_bytes;
}

/* Over all nodes. */
typedef struct lease_totals {
    uint64_t messages;
    double bytes;
    uint64_t waits; /* for a sibling's fetch */
    uint64_t waited_ms;
    uint64_t timeouts;
} lease_totals;

/* One strategy in one scenario, at one budget. */
typedef struct result {
    const scenario *scenario;
    const char *name;
    const strategy *strategy;
    double budget_bytes;
    sharing sharing;
    bool requested; /* or else it is run only for the verdict and the charts */

    outcomes counts;
    lease_totals leases;
    bool filled;              /* some cache evicted something */
    double busiest_share;     /* of the requests, arriving at one node */
    traffic sent;             /* on one link from each node, added up; the first node's tuning */
    double cost;              /* these four are for each request */
    double excess;            /* over a perfect digest */
    double bytes_per_request; /* these two on one link */
    double messages_per_request;
    double peering_bytes; /* on all links */
    cd_buf timeline;      /* segment_records of the first node, if they were wanted */
} result;

/* A Bloom filter's errors at one size and update interval, under no budget. */
typedef struct staleness_point {
    const mesh_shape *caches;
    unsigned bits_per_object;
    uint64_t interval;
    uint64_t false_positives;
    uint64_t false_negatives;
    double bytes_per_request;
} staleness_point;

/* Those of the paper's first figure: 2 to 16 bits an object, and 1 to 8,192 requests. */
enum { STALENESS_SIZES = 4, STALENESS_INTERVALS = 14 };

typedef struct staleness_table {
    staleness_point points[STALENESS_SIZES][STALENESS_INTERVALS];
} staleness_table;

/* The arrays are owned. A scenario's results are together, in the order of the scenarios. */
typedef struct sim_results {
    const sim_config *config;
    trace_summary trace;
    census_totals census;
    uint64_t *file_requests;  /* for each path */
    uint64_t sampled_objects; /* what the capacity was chosen from; 0 if it was given */
    scenario *scenarios;
    size_t scenario_count;
    const scenario *primary; /* the one that the verdict is about */
    sharing advised;         /* what peerd's strategies were tried with there */
    result *results;
    size_t result_count;
    staleness_table *staleness;
    size_t staleness_count;
} sim_results;

static inline uint32_t packet_overhead_of(const sim_config *config, const result *r)
{
    const uint32_t own = r->sharing.packet_overhead_bytes;
    return own > 0 ? own : (uint32_t)config->packet_overhead_bytes;
}

static inline digest_params digest_params_of(const sim_config *config, result *r, unsigned node)
{
    const bool wanted = node == 0 && r->requested && (config->timeline || config->charts);
    const mesh_shape *caches = &r->scenario->caches;
    return (digest_params){config,
                           r->name,
                           caches->capacity,
                           r->budget_bytes,
                           r->scenario->miss_penalty,
                           caches->nodes - 1,
                           wanted ? &r->timeline : NULL,
                           packet_overhead_of(config, r)};
}

/* Objects, digests or queries, and leases, on all links. */
static inline double bytes_between_nodes(const result *r)
{
    return r->counts.sibling_bytes + r->peering_bytes + r->leases.bytes;
}

static inline size_t timeline_length(const result *r)
{
    return r->timeline.len / sizeof(segment_record);
}

static inline const segment_record *timeline_at(const result *r, size_t i)
{
    return (const segment_record *)(const void *)r->timeline.data + i;
}

static inline double excess_of(const scenario *sc, uint64_t false_positives,
                               uint64_t false_negatives)
{
    return (double)false_positives + (sc->miss_penalty - 1) * (double)false_negatives;
}

static inline double segment_excess(const result *r, const segment_record *s)
{
    return excess_of(r->scenario, s->counters.false_positives, s->counters.false_negatives) /
           (double)s->counters.requests;
}

#endif
