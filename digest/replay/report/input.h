/* What was read, and how it was understood. All is plain text. */
#ifndef REPLAY_INPUT_H
#define REPLAY_INPUT_H

#include "digest/replay/report/summary.h"

/* The counts of requests, objects and bytes, the capacity's unit, and the log's own hit ratio. */
void describe_input(const sim_results *sim, text_list *sentences);

/* The reader's warnings, and those about counts that are implausible. */
void list_warnings(const sim_results *sim, text_list *warnings);
/* What was skipped, and the warnings. */
void describe_problems(const sim_results *sim, text_list *sentences);

/* A sentence that introduces a reading's table, and the table. */
void describe_reading(const log_reading *reading, text_list *sentences);
text_table reading_table(const log_reading *reading);

/* Of the proxy that wrote the log. Negative if no line tells. */
double logged_hit_ratio(const sim_results *sim);

/* So few, for its requests, that the log was probably misread. */
bool has_few_objects(const sim_results *sim);

#endif
