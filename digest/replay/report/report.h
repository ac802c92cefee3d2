/* Findings, for people and for scripts. */
#ifndef REPLAY_REPORT_H
#define REPLAY_REPORT_H

#include <jansson.h>

#include "digest/replay/report/verdict.h"

void report_text(const findings *found, const verdict *v, FILE *out);
void report_html(const findings *found, const verdict *v, FILE *out);
void report_json(const findings *found, const verdict *v, FILE *out);
/* One table. What else a reader should know goes to `notes`. */
void report_csv(const findings *found, FILE *out, FILE *notes);

/* The tables that JSON and CSV share: new arrays of flat objects, all with the same keys. */
json_t *rows_of_results(const findings *found, bool asked);
json_t *rows_of_timelines(const findings *found);
json_t *rows_of_staleness(const findings *found);

#endif
