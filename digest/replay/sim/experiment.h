/* Plays the requests, once, through every cache and strategy of the plan. */
#ifndef REPLAY_EXPERIMENT_H
#define REPLAY_EXPERIMENT_H

#include "digest/replay/sim/results.h"

/* Free the results whether or not this succeeds. They borrow the config. */
bool experiment_run(const sim_config *config, sim_results *sim, cd_error *err);
void sim_results_free(sim_results *sim);

#endif
