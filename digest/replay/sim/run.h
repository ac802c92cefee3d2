/* A stage that plays one strategy over a mesh's events, and counts what becomes of each request. */
#ifndef REPLAY_RUN_H
#define REPLAY_RUN_H

#include "digest/replay/sim/results.h"

typedef struct run run;

/* Takes any method but BY_GRID. `r` must outlive the run. Free `*out` even if this fails. */
bool run_new(const sim_config *config, result *r, const mesh *caches, run **out, cd_error *err);
void run_free(run *r);

stage_step run_step;

/* Gives the result its counts and its traffic. */
void run_finish(run *r);

#endif
