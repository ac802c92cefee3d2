/* The page's charts of the findings. Each prints nothing if it has nothing to show. */
#ifndef REPLAY_FIGURES_H
#define REPLAY_FIGURES_H

#include <stdio.h>

#include "digest/replay/findings.h"

/* Cost by strategy, and in a mesh origin fetches too. */
void figure_strategies(const findings *found, const scene *sc, FILE *out);
void figure_budgets(const findings *found, const scene *sc, FILE *out);

bool has_timelines(const findings *found, const scene *sc);
void figure_timelines(const findings *found, const scene *sc, FILE *out);

void figure_staleness(const findings *found, const staleness_table *t, FILE *out);

#endif
