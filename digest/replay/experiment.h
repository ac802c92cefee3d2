/* Plays one trace, once, through every cache and strategy that was asked for. */
#ifndef REPLAY_EXPERIMENT_H
#define REPLAY_EXPERIMENT_H

#include "digest/replay/settings.h"
#include "digest/replay/strategy.h"

typedef struct result {
    strategy_params params;
    const strategy *strategy;
    uint64_t hits;
    uint64_t false_positives;
    uint64_t false_negatives;
    double cost;
    double bytes_per_request;
    traffic sent;
} result;

typedef struct findings {
    trace_summary trace;
    uint64_t sampled_objects; /* what the capacity was chosen from; 0 if it was given */
    result *results;          /* owned */
    size_t result_count;
} findings;

/* Free `found->results` whether or not this succeeds. */
bool experiment_run(const replay_settings *settings, findings *found, cd_error *err);

#endif
