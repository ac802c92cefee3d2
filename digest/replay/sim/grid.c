#include "digest/replay/sim/grid.h"

#include <math.h>
#include <stdlib.h>

#include "digest/cab/cab.h"
#include "digest/core/wire.h"

/* The paper's grid. */
#define SIZE_STEP 1.1
#define INTERVAL_STEP 1.15

/* More than a full digest's framing, on the wire. */
enum { FRAMING_BITS = 16 * CD_WIRE_FULL_FRAMING_BYTES };

static bool add_part(grid *g, const sweep_params *params, const single_cache *caches)
{
    interval_sweep **parts = realloc(g->parts, (g->count + 1) * sizeof(interval_sweep *));
    if (!parts)
        return false;
    g->parts = parts;
    parts[g->count++] = sweep_new(params, caches);
    return parts[g->count - 1] != NULL;
}

void grid_free(grid *g)
{
    for (size_t i = 0; i < g->count; i++)
        sweep_free(g->parts[i]);
    free(g->parts);
}

/* The intervals end with the first that is `longest` or more. */
static bool add_size(grid *g, sweep_params params, double longest, const single_cache *caches)
{
    for (unsigned step = 0;; step++) {
        const double interval = floor(CD_CAB_MIN_INTERVAL * pow(INTERVAL_STEP, step));
        const bool last = interval >= longest;
        params.intervals[params.count++] = (uint64_t)interval;
        if (last || params.count == MAX_INTERVALS) {
            if (!add_part(g, &params, caches))
                return false;
            params.count = 0;
        }
        if (last)
            return true;
    }
}

bool grid_plan_best_static(grid *g, const single_cache *caches, double budget_bytes, bool on_wire)
{
    const uint32_t capacity = (uint32_t)caches->shape.capacity.amount;
    const double budget_bits = 8 * budget_bytes;
    const double largest_bits = CD_CAB_MAX_BITS_PER_OBJECT * capacity;
    const double longest = (largest_bits + (on_wire ? FRAMING_BITS : 0)) / budget_bits;
    sweep_params params = {.on_wire = on_wire,
                           .segment_requests = cd_cab_segment_requests(capacity, budget_bits)};
    params.segment_limit_bits = budget_bits * (double)params.segment_requests;
    for (unsigned step = 0; params.size_bits < largest_bits; step++) {
        const double size_bits = CD_CAB_MIN_BITS_PER_OBJECT * capacity * pow(SIZE_STEP, step);
        params.size_bits = (uint32_t)fmin(size_bits, largest_bits);
        if (!add_size(g, params, longest, caches))
            return false;
    }
    return true;
}

static void adopt(result *r, const sweep_result *o, uint64_t requests)
{
    const uint64_t served = o->hits - o->false_negatives;
    r->counts = (outcomes){.hits = o->hits,
                           .queries = served + o->false_positives,
                           .sibling_hits = served,
                           .false_positives = o->false_positives,
                           .false_negatives = o->false_negatives,
                           .origin_fetches = requests - served};
    r->sent = (traffic){
        .bytes = o->sent_bits / 8,
        .messages = o->messages,
        .worst_segment_bytes_per_request = o->worst_segment_bytes_per_request,
        .tuning = {.size_bits = o->size_bits, .hashes = o->hashes, .interval = o->interval}};
}

bool grid_choose_best(const grid *g, uint64_t requests, result *r)
{
    double least = HUGE_VAL;
    for (size_t part = 0; part < g->count; part++) {
        for (unsigned i = 0; i < MAX_INTERVALS; i++) {
            const sweep_result o = sweep_result_at(g->parts[part], i);
            const double excess = excess_of(r->scenario, o.false_positives, o.false_negatives);
            if (o.dropped_out || o.sent_bits > 8 * r->budget_bytes * (double)requests ||
                excess >= least)
                continue;
            least = excess;
            adopt(r, &o, requests);
        }
    }
    return isfinite(least);
}

bool grid_plan_staleness(grid *g, const single_cache *caches, bool on_wire)
{
    sweep_params params = {
        .on_wire = on_wire, .segment_requests = UINT64_MAX, .segment_limit_bits = HUGE_VAL};
    for (; params.count < STALENESS_INTERVALS; params.count++)
        params.intervals[params.count] = UINT64_C(1) << params.count;
    for (size_t part = 0; part < STALENESS_SIZES; part++) {
        params.size_bits = (2U << part) * (uint32_t)caches->shape.capacity.amount;
        if (!add_part(g, &params, caches))
            return false;
    }
    return true;
}

staleness_table grid_staleness(const grid *g, const mesh_shape *caches, uint64_t requests)
{
    staleness_table table;
    for (size_t part = 0; part < STALENESS_SIZES; part++) {
        for (unsigned i = 0; i < STALENESS_INTERVALS; i++) {
            const sweep_result o = sweep_result_at(g->parts[part], i);
            table.points[part][i] = (staleness_point){
                .caches = caches,
                .bits_per_object = (unsigned)(o.size_bits / caches->capacity.amount),
                .interval = o.interval,
                .false_positives = o.false_positives,
                .false_negatives = o.false_negatives,
                .bytes_per_request = o.sent_bits / 8 / (double)requests};
        }
    }
    return table;
}
