/* Decides what to run: all that was asked for, and what the verdict and charts need. */
#ifndef REPLAY_PLAN_H
#define REPLAY_PLAN_H

#include "digest/replay/sim/request_stream.h"
#include "digest/replay/sim/results.h"

/* Lays out the scenarios and the results in `sim`, which must have its config. */
bool plan_make(sim_results *sim, request_stream *from, cd_error *err);

#endif
