#include "digest/replay/grid.h"

#include <math.h>
#include <stdlib.h>

#include "digest/cab/cab.h"
#include "digest/core/wire.h"

/* The paper's grid. */
#define SIZE_STEP 1.1
#define INTERVAL_STEP 1.15

/* More than a full digest's framing, on the wire. */
enum { FRAMING_BITS = 16 * CD_WIRE_FULL_FRAMING_BYTES };

static bool add_part(grid *g, const lanes_terms *terms, const mesh *caches)
{
    lanes **parts = realloc(g->parts, (g->count + 1) * sizeof(lanes *));
    if (!parts)
        return false;
    g->parts = parts;
    parts[g->count] = lanes_new(terms, caches);
    return parts[g->count++] != NULL;
}

void grid_free(grid *g)
{
    for (size_t i = 0; i < g->count; i++)
        lanes_free(g->parts[i]);
    free(g->parts);
}

/* The intervals end with the first that is `longest` or more. */
static bool add_size(grid *g, lanes_terms terms, double longest, const mesh *caches)
{
    for (unsigned step = 0;; step++) {
        const double interval = floor(CD_CAB_MIN_INTERVAL * pow(INTERVAL_STEP, step));
        const bool last = interval >= longest;
        terms.intervals[terms.count++] = (uint64_t)interval;
        if (last || terms.count == MAX_LANES) {
            if (!add_part(g, &terms, caches))
                return false;
            terms.count = 0;
        }
        if (last)
            return true;
    }
}

bool grid_plan_best_static(grid *g, const mesh *caches, double budget_bytes, bool on_wire)
{
    const uint32_t capacity = (uint32_t)caches->shape.capacity.amount;
    const double budget_bits = 8 * budget_bytes;
    const double largest_bits = CD_CAB_MAX_BITS_PER_OBJECT * capacity;
    const double longest = (largest_bits + (on_wire ? FRAMING_BITS : 0)) / budget_bits;
    lanes_terms terms = {.on_wire = on_wire,
                         .segment_requests = cd_cab_segment_requests(capacity, budget_bits)};
    terms.segment_limit_bits = budget_bits * (double)terms.segment_requests;
    for (unsigned step = 0; terms.size_bits < largest_bits; step++) {
        const double size_bits = CD_CAB_MIN_BITS_PER_OBJECT * capacity * pow(SIZE_STEP, step);
        terms.size_bits = (uint32_t)fmin(size_bits, largest_bits);
        if (!add_size(g, terms, longest, caches))
            return false;
    }
    return true;
}

static void adopt(result *r, const lanes_terms *terms, unsigned lane, const lane_outcome *o,
                  uint64_t requests)
{
    const uint64_t served = o->hits - o->false_negatives;
    r->counts = (outcomes){.hits = o->hits,
                           .asks = served + o->false_positives,
                           .sibling_hits = served,
                           .false_positives = o->false_positives,
                           .false_negatives = o->false_negatives,
                           .origin_fetches = requests - served};
    r->sent =
        (traffic){.bytes = o->sent_bits / 8,
                  .worst_segment_bytes_per_request =
                      o->worst_segment_bits / 8 / (double)terms->segment_requests,
                  .tuning = {.size_bits = terms->size_bits,
                             .hashes = cd_cab_hashes(terms->size_bits,
                                                     (uint32_t)r->scene->caches.capacity.amount),
                             .interval = terms->intervals[lane]}};
}

bool grid_choose_best(const grid *g, uint64_t requests, result *r)
{
    double least = HUGE_VAL;
    for (size_t part = 0; part < g->count; part++) {
        const lanes_terms *terms = lanes_terms_of(g->parts[part]);
        for (unsigned lane = 0; lane < terms->count; lane++) {
            const lane_outcome o = lanes_outcome(g->parts[part], lane);
            const double excess = excess_of(r->scene, o.false_positives, o.false_negatives);
            if (o.dropped_out || o.sent_bits > 8 * r->budget_bytes * (double)requests ||
                excess >= least)
                continue;
            least = excess;
            adopt(r, terms, lane, &o, requests);
        }
    }
    return isfinite(least);
}

static unsigned staleness_bits_per_object(size_t part)
{
    return 2U << part;
}

bool grid_plan_staleness(grid *g, const mesh *caches, bool on_wire)
{
    lanes_terms terms = {
        .on_wire = on_wire, .segment_requests = UINT64_MAX, .segment_limit_bits = HUGE_VAL};
    for (; terms.count < STALENESS_INTERVALS; terms.count++)
        terms.intervals[terms.count] = UINT64_C(1) << terms.count;
    for (size_t part = 0; part < STALENESS_SIZES; part++) {
        terms.size_bits = staleness_bits_per_object(part) * (uint32_t)caches->shape.capacity.amount;
        if (!add_part(g, &terms, caches))
            return false;
    }
    return true;
}

staleness_table grid_staleness(const grid *g, const mesh_shape *caches, uint64_t requests)
{
    staleness_table table;
    for (size_t part = 0; part < STALENESS_SIZES; part++) {
        for (unsigned lane = 0; lane < STALENESS_INTERVALS; lane++) {
            const lane_outcome o = lanes_outcome(g->parts[part], lane);
            table.points[part][lane] =
                (staleness_point){.caches = caches,
                                  .bits_per_object = staleness_bits_per_object(part),
                                  .interval = lanes_terms_of(g->parts[part])->intervals[lane],
                                  .false_positives = o.false_positives,
                                  .false_negatives = o.false_negatives,
                                  .bytes_per_request = o.sent_bits / 8 / (double)requests};
        }
    }
    return table;
}
