/* Problems with the input files: skipped lines, warnings, and why nothing was read. */
#ifndef REPLAY_DIAGNOSTICS_H
#define REPLAY_DIAGNOSTICS_H

#include "digest/replay/log/source.h"

/* How often a problem occurred, and in which file first. */
typedef struct occurrence {
    uint64_t count;
    const char *first_file;
} occurrence;

/* All zeros at first. */
typedef struct diagnostics {
    skipped_lines skips[SKIP_REASONS];
    occurrence stripped_queries;
    occurrence late;
    occurrence no_methods;
    occurrence no_statuses;
    occurrence no_sizes;
    occurrence zero_sizes;
    occurrence no_times;
    occurrence unplaced_parts;
    occurrence repeated_ids;
    occurrence many_malformed;
    occurrence merged_hosts;
    uint64_t dropped_host; /* a hash of the first */
    occurrence paths;      /* requests whose URL has no host */
    uint64_t records;
    occurrence hosts[HOST_IS_DOUBTFUL + 1]; /* files, by what their "host" was found to be */
    char host_fields[HOST_IS_DOUBTFUL + 1][FIELD_NAME_BYTES];
    uint64_t sole_host; /* a hash of the first file's */
    occurrence other_sole_hosts;
    occurrence misfits;
    survey_findings first_misfit;
    occurrence serial_dates;
    uint64_t longest_gap_ms;
} diagnostics;

/* Adds a file's counters. `start_ms` is its first request's time. */
void diagnostics_add(diagnostics *r, const source *s, uint64_t start_ms);

/* Sets the summary's skips and warnings. */
void diagnostics_summarise(const diagnostics *r, trace_summary *summary);

/* Explains that `what` has no request, and returns false. */
bool diagnostics_fail(const diagnostics *r, const char *what, cd_error *err);

#endif
