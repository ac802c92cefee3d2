/* Plays the requests, once, through every cache and strategy of the plan. */
#ifndef REPLAY_EXPERIMENT_H
#define REPLAY_EXPERIMENT_H

#include "digest/replay/findings.h"

/* Free the findings whether or not this succeeds. They borrow the settings. */
bool experiment_run(const replay_settings *settings, findings *found, cd_error *err);
void findings_free(findings *found);

#endif
