/* A stage that plays one strategy over a single cache's events, as a client with no cache. */
#ifndef REPLAY_SINGLE_RUN_H
#define REPLAY_SINGLE_RUN_H

#include "digest/replay/sim/results.h"
#include "digest/replay/sim/single_cache.h"

typedef struct single_run single_run;

/* Takes any method but BY_GRID. `r` must outlive the run. Free `*out` even if this fails. */
bool single_run_new(result *r, const single_cache *played, single_run **out, cd_error *err);
void single_run_free(single_run *run);

stage_step single_run_step;

/* Gives the result its counts and its traffic. */
bool single_run_finish(single_run *run, uint64_t requests, cd_error *err);

#endif
