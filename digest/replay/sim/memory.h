/* Refuses a run that does not fit in memory, with its size, before the kernel has to end it. */
#ifndef REPLAY_MEMORY_H
#define REPLAY_MEMORY_H

#include "digest/replay/sim/pipeline.h"
#include "digest/replay/sim/results.h"

typedef struct memory_guard {
    const sim_results *sim;
    double available_bytes;
} memory_guard;

/*
 * Fails if the filters alone do not fit. The caches grow only as they fill, and a short log may
 * never fill them, so memory_step() watches those.
 */
bool memory_check_plan(memory_guard *guard, const sim_results *sim, cd_error *err);

stage_step memory_step;

/* Gives an error for lack of memory the run's size, and what to change. */
void memory_explain(const memory_guard *guard, cd_error *err);

#endif
