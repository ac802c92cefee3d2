/*
 * A stage that plays one Bloom filter under many update intervals at once.
 *
 * The counters are the same for every interval; only the readers' copy differs. So each bit of the
 * filter has a mask of the intervals under which the copy is stale, and one lookup answers for all.
 * Errors are exactly those of `static` on the real engine, as long as policing holds back no
 * update. Under wire accounting the bytes are the engine's estimates.
 */
#ifndef REPLAY_INTERVAL_SWEEP_H
#define REPLAY_INTERVAL_SWEEP_H

#include "digest/replay/sim/single_cache.h"

enum { MAX_INTERVALS = 64 };

typedef struct sweep_params {
    uint32_t size_bits;
    uint64_t intervals[MAX_INTERVALS]; /* ascending */
    unsigned count;
    bool on_wire;
    uint64_t segment_requests;
    double segment_limit_bits; /* an interval that sends more in one segment drops out */
} sweep_params;

typedef struct sweep_result {
    bool dropped_out; /* if so, the rest means nothing */
    uint32_t size_bits;
    uint32_t hashes;
    uint64_t interval;
    uint64_t hits;
    uint64_t false_positives;
    uint64_t false_negatives;
    uint64_t messages;
    double sent_bits;
    double worst_segment_bytes_per_request; /* over whole segments */
} sweep_result;

typedef struct interval_sweep interval_sweep;

/* The cache must be sized in objects. NULL when out of memory. */
interval_sweep *sweep_new(const sweep_params *params, const single_cache *caches);
void sweep_free(interval_sweep *s);

stage_step sweep_step;

/* Of the `i`th interval. Those past the last count as dropped out. */
sweep_result sweep_result_at(const interval_sweep *s, unsigned i);

#endif
