/* What the requests add up to, whatever the caches, in memory that does not grow with the log. */
#ifndef REPLAY_CENSUS_H
#define REPLAY_CENSUS_H

#include "digest/replay/log/trace.h"

/* Up to this many objects the count is exact. Beyond, its standard error is under 0.7%. */
enum { EXACT_OBJECTS = 49152 };

typedef struct census_totals {
    uint64_t objects;
    bool objects_are_exact;
    double bytes; /* of all requests */

    /* Lines that tell each of these. */
    uint64_t sizes;
    uint64_t cacheable;
    uint64_t uncacheable;
    uint64_t lifetimes;
    uint64_t origin_times;
    uint64_t proxy_hits;
    uint64_t proxy_misses;
    uint64_t hits_despite_headers;

    double origin_sum_ms;
    bool has_fractions; /* some request came between two whole seconds */
} census_totals;

/* All zeros is a valid, empty value. */
typedef struct census {
    census_totals totals;
    uint64_t *sample; /* a hash table of the keys that end in `level` zero bits */
    uint32_t sampled;
    unsigned level;
    struct remembered_caching *remembered; /* made when a line first has something to remember */
} census;

void census_free(census *c);

/*
 * Counts requests. A line of a hit seldom tells the lifetime and never the origin's time, so a
 * request that lacks them is given those of an earlier line for its object, if that is remembered.
 * False when out of memory.
 */
bool census_take(census *c, request *requests, size_t count);

#endif
