/* What the simulation had to assume, since neither the log nor an option told it. */
#ifndef REPLAY_ASSUMPTIONS_H
#define REPLAY_ASSUMPTIONS_H

#include "digest/replay/sim/results.h"

/* Adds a sentence or two for each, those that matter most first. */
void list_assumptions(const sim_results *sim, text_list *assumptions);

#endif
