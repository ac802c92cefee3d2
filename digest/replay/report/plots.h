/* The page's charts of the results. Each prints nothing if it has nothing to show. */
#ifndef REPLAY_PLOTS_H
#define REPLAY_PLOTS_H

#include <stdio.h>

#include "digest/replay/sim/results.h"

/* Cost by strategy, or else origin fetches. */
void plot_strategies(const sim_results *sim, const scenario *sc, bool fetches, FILE *out);
void plot_budgets(const sim_results *sim, const scenario *sc, FILE *out);

bool has_timelines(const sim_results *sim, const scenario *sc);
void plot_timelines(const sim_results *sim, const scenario *sc, FILE *out);

void plot_staleness(const sim_results *sim, const staleness_table *t, FILE *out);

#endif
