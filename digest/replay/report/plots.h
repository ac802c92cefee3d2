/* The page's charts of the results. Each prints nothing if it has nothing to show. */
#ifndef REPLAY_PLOTS_H
#define REPLAY_PLOTS_H

#include <stdio.h>

#include "digest/replay/report/savings.h"

void plot_savings(const sim_results *sim, const savings *s, FILE *out);

void plot_costs(const sim_results *sim, const scenario *sc, FILE *out);
void plot_budgets(const sim_results *sim, const scenario *sc, FILE *out);

bool has_timelines(const sim_results *sim, const scenario *sc);
void plot_timelines(const sim_results *sim, const scenario *sc, FILE *out);

void plot_staleness(const sim_results *sim, const staleness_table *t, FILE *out);

#endif
