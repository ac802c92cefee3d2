/* What was read from the logs, and how it was understood. */
#ifndef REPLAY_LOG_SUMMARY_H
#define REPLAY_LOG_SUMMARY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef enum skip_reason {
    SKIP_MALFORMED,
    SKIP_OTHER_RECORD,
    SKIP_TUNNEL,
    SKIP_METHOD,
    SKIP_ABORTED,
    SKIP_STATUS,
    SKIP_WRITE,
    SKIP_REASONS
} skip_reason;

typedef struct skip_label {
    const char *name; /* one word, for scripts */
    const char *text; /* a phrase, for people */
} skip_label;

extern const skip_label skip_labels[SKIP_REASONS];

typedef struct skipped_lines {
    uint64_t count;
    const char *first_file; /* one of the paths, or "standard input" */
    uint64_t first_line;
} skipped_lines;

enum { MAX_TRACE_WARNINGS = 20, TRACE_WARNING_BYTES = 400 };
enum {
    MAX_READINGS = 4,
    MAX_READING_ROLES = 21,
    READING_FIELD_BYTES = 64,
    READING_VALUE_BYTES = 160
};

/* The texts are printable ASCII, but come from the log: escape them for HTML and JSON. */
typedef struct role_reading {
    const char *role;                /* as --field calls it */
    char field[READING_FIELD_BYTES]; /* the field that has the role */
    char
        value[READING_VALUE_BYTES]; /* as it was understood in the example, or "" if absent there */
} role_reading;

/* How a file was understood, with its first request as the example. */
typedef struct log_reading {
    const char *format_name;
    const char *file;
    uint64_t line;                    /* of the example */
    char object[READING_VALUE_BYTES]; /* what identifies its object: the URL, and any range */
    size_t role_count;
    role_reading roles[MAX_READING_ROLES];
} log_reading;

/* It may be copied, and holds for as long as the paths do. */
typedef struct trace_summary {
    /* Known from the start. */
    const char *format_name; /* "mixed" if the files differ */
    bool has_clock;          /* these three hold for every file */
    bool has_sizes;
    bool has_clients;
    bool has_urls;        /* some file is an HTTP log, and not a trace of keys */
    bool merged;          /* the files are merged by time, not played in turn */
    size_t reading_count; /* one for each of the first files that differ in format or fields */
    log_reading readings[MAX_READINGS];

    /* So far. */
    uint64_t requests;
    uint64_t duration_ms;
    skipped_lines skips[SKIP_REASONS];
    size_t warning_count; /* each is a sentence or two, which may hold a file's name */
    char warnings[MAX_TRACE_WARNINGS][TRACE_WARNING_BYTES];
} trace_summary;

#endif
