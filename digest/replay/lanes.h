/*
 * A stage that plays one Bloom filter under many update intervals at once, a lane for each.
 *
 * The counters are the same whatever the interval; only what readers have been told differs. So
 * each bit of the filter keeps a word that says in which lanes readers hold it wrong, and one
 * lookup answers for all lanes. Errors are exactly those of `static` on the real engine, as long
 * as policing holds back no update. Under wire accounting the bytes are the engine's estimates.
 */
#ifndef REPLAY_LANES_H
#define REPLAY_LANES_H

#include "digest/replay/mesh.h"

enum { MAX_LANES = 64 };

typedef struct lanes_terms {
    uint32_t size_bits;
    uint64_t intervals[MAX_LANES]; /* ascending */
    unsigned count;
    bool on_wire;
    uint64_t segment_requests;
    double segment_limit_bits; /* a lane that sends more in one segment drops out */
} lanes_terms;

typedef struct lane_outcome {
    bool dropped_out; /* if so, the rest means nothing */
    uint64_t hits;
    uint64_t false_positives;
    uint64_t false_negatives;
    double sent_bits;
    double worst_segment_bits; /* over whole segments */
} lane_outcome;

typedef struct lanes lanes;

/* The mesh must be one cache, sized in objects. NULL when out of memory. */
lanes *lanes_new(const lanes_terms *terms, const mesh *caches);
void lanes_free(lanes *l);

stage_step lanes_step;

const lanes_terms *lanes_terms_of(const lanes *l);
lane_outcome lanes_outcome(const lanes *l, unsigned lane);

#endif
