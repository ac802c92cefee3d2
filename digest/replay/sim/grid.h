/* Static configurations of a Bloom filter, many sizes by many intervals, played in one pass. */
#ifndef REPLAY_GRID_H
#define REPLAY_GRID_H

#include "digest/replay/sim/interval_sweep.h"
#include "digest/replay/sim/results.h"

/* All zeros is a valid, empty value. */
typedef struct grid {
    interval_sweep **parts; /* each is a stage */
    size_t count;
} grid;

/* Both take one cache, sized in objects, and return false when out of memory. */
bool grid_plan_best_static(grid *g, const single_cache *caches, double budget_bytes, bool on_wire);
bool grid_plan_staleness(grid *g, const single_cache *caches, bool on_wire);
void grid_free(grid *g);

/*
 * Gives the result the counts and traffic of the cheapest configuration that kept to its budget in
 * every segment, and over all the requests. False if none did.
 */
bool grid_choose_best(const grid *g, uint64_t requests, result *r);

staleness_table grid_staleness(const grid *g, const mesh_shape *caches, uint64_t requests);

#endif
