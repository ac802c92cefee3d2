/* What the user should hear about their files: skipped lines, warnings, and why nothing was read.
 */
#ifndef REPLAY_REMARKS_H
#define REPLAY_REMARKS_H

#include "digest/replay/log/source.h"

/* Something that several files may show. */
typedef struct finding {
    uint64_t count;
    const char *first_file;
} finding;

/* All zeros at first. */
typedef struct remarks {
    skipped_lines skips[SKIP_REASONS];
    finding stripped_queries;
    finding late;
    finding no_methods;
    finding no_statuses;
    finding host_is_client;
    finding serial_dates;
    uint64_t longest_gap_ms;
} remarks;

/* Adds a file's tally. `start_ms` is its first request's time. */
void remarks_add(remarks *r, const char *file, const source *s, uint64_t start_ms);

/* Sets the summary's skips and warnings. */
void remarks_summarise(const remarks *r, trace_summary *summary);

/* Explains that `what` has no request, and returns false. */
bool remarks_refuse(const remarks *r, const char *what, cd_error *err);

#endif
