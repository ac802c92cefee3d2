/* A stage that plays one strategy over a mesh's events, and counts what becomes of each request. */
#ifndef REPLAY_RUN_H
#define REPLAY_RUN_H

#include "digest/replay/findings.h"

typedef struct run run;

/* Takes any method but BY_GRID. `r` says what to run, and must outlive the run. */
run *run_new(const replay_settings *settings, result *r, const mesh *caches, cd_error *err);
void run_free(run *r);

stage_step run_step;

/* Gives the result its counts and its traffic. */
void run_finish(run *r);

#endif
