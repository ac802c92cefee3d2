/* A stream of requests, read from logs or traces. doc/logs.md says what is understood. */
#ifndef REPLAY_TRACE_H
#define REPLAY_TRACE_H

#include "cabdigest/key.h"
#include "digest/core/slice.h"
#include "digest/util/options.h"

/* Whether a shared cache may serve the response again without asking the origin. */
typedef enum cacheability { CACHEABLE_UNKNOWN, CACHEABLE_YES, CACHEABLE_NO } cacheability;

/* What the proxy that wrote the log did. A revalidation reaches the origin, and is a miss. */
typedef enum cache_status {
    CACHE_STATUS_UNKNOWN,
    CACHE_STATUS_HIT,
    CACHE_STATUS_MISS
} cache_status;

/* What one line tells about caching. Zero is "unknown" in every field. */
typedef struct caching {
    uint32_t lifetime_s;  /* of the response, from when the origin sent it */
    uint16_t origin_ms;   /* the origin's response time, from 1 to 65,535; never known on a hit */
    uint8_t cacheable;    /* a cacheability; a lifetime of zero is CACHEABLE_NO */
    uint8_t cache_status; /* a cache_status */
} caching;

typedef struct request {
    cd_key key;
    uint64_t time_ms;    /* since the first request; it never runs backwards */
    uint64_t size_bytes; /* 0 where the line does not tell the object's size, as in a 304 */
    uint32_t client;     /* a well-spread hash, or 0 where the line names no client */
    uint16_t file;       /* an index into the paths as they were given */
    uint16_t url_len;    /* of the URL or key, up to 65,535; 0 for a numbered block */
    caching caching;
} request;

/* Filled in by `trace_options`. All zeros means the defaults too. */
typedef struct trace_settings {
    const char *format;
    char *log_format;
    text_list fields;
    const char *date_order;
    const char *order;    /* "auto", "time" to merge the files, or "given" to play them in turn */
    double rate;          /* requests a second; above zero, it replaces the clock */
    uint64_t slice_bytes; /* above zero, each slice that a response touches is a request */
} trace_settings;

extern const option trace_options[];

/* Finds bad usage that no option shows alone. trace_new() does so too. */
bool trace_settings_check(const trace_settings *settings, cd_error *err);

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
    MAX_READING_ROLES = 20,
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

typedef struct trace trace;

/*
 * Looks at the start of every file, and fails if one cannot be read or if none has a request.
 * `settings` and `paths` must outlive the trace. "-" is standard input. Traces share no state, so
 * each thread may have its own.
 */
trace *trace_new(const trace_settings *settings, char *const *paths, size_t count, cd_error *err);
void trace_free(trace *t);

/* Fills `batch`, and gives fewer than `room` only at the end. */
bool trace_read(trace *t, request *batch, size_t room, size_t *got, cd_error *err);

/* From 0 to 1, or -1 if the input's length is unknown. */
double trace_progress(const trace *t);

const trace_summary *trace_summarise(const trace *t);

#endif
