/* The results, for people and for scripts. */
#ifndef REPLAY_REPORT_H
#define REPLAY_REPORT_H

#include <jansson.h>

#include "digest/replay/report/verdict.h"

void report_text(const sim_results *sim, const verdict *v, FILE *out);
void report_html(const sim_results *sim, const verdict *v, FILE *out);
void report_json(const sim_results *sim, const verdict *v, FILE *out);
/* One table. What else a reader should know goes to `notes`. */
void report_csv(const sim_results *sim, FILE *out, FILE *notes);

/* The tables that JSON and CSV share: new arrays of flat objects, all with the same keys. */
json_t *rows_of_results(const sim_results *sim, bool requested);
json_t *rows_of_timelines(const sim_results *sim);
json_t *rows_of_staleness(const sim_results *sim);

#endif
