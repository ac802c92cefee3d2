/* Formats of logs and traces. Each is a file behind this interface. */
#ifndef REPLAY_FORMAT_H
#define REPLAY_FORMAT_H

#include "cabdigest/error.h"
#include "digest/replay/log/range.h"
#include "digest/replay/log/survey.h"
#include "digest/replay/log/timestamp.h"
#include "digest/replay/log/trace.h"
#include "digest/util/lines.h"

enum { MAX_BLOCKS = 1 << 20 }; /* on one line */
enum { MAX_COLUMNS = 1024, MAX_UNNAMED = 25, PARTIAL_CONTENT = 206 };

/* One line, as far as its format tells. What it does not tell stays zero. */
typedef struct record {
    slice object;    /* a URL or a key, as written */
    uint64_t block;  /* or else the first of `blocks` numbered objects */
    uint64_t blocks; /* 0 unless the format numbers its objects */
    slice host;      /* for a URL that has none */
    slice query;     /* likewise */
    slice method;
    slice client;
    uint64_t time_ms;
    uint64_t size_bytes;
    caching caching;
    uint16_t status;       /* 0 if no response was sent */
    uint16_t joined_lines; /* earlier ones that seemed malformed, and were this record's start */
    bool has_time;
    bool has_size;
    bool has_status;
    bool has_range; /* which is in the parser, since few lines have one */
} record;

typedef enum line_kind {
    LINE_RECORD,
    LINE_HEADER, /* it told how to read the lines after it */
    LINE_WRITE,  /* in a trace */
    LINE_OTHER,  /* a comment, or a record of something else than a request */
    LINE_MALFORMED,
} line_kind;

/* A line's fields by their roles. */
typedef struct field_set {
    uint32_t roles; /* ROLE_BITs. The rest is set only for these. */
    slice values[ROLES];
    meaning meanings[ROLES];
} field_set;

/* What a format works with while it reads one file. */
typedef struct parser {
    const struct format *format;
    const char *log_format; /* the user's own, or NULL */
    field_names names;
    date_style dates;
    survey *survey; /* only while the first lines are surveyed */
    struct {
        meaning meanings[MAX_UNNAMED];
        size_t count; /* up to the last that has a role */
    } unnamed;
    bool has_haproxy_cache;
    size_t excess_columns; /* of a header that has more than MAX_COLUMNS */

    /* Of the line last parsed. */
    field_set set;
    byte_range range;

    void *state;   /* the format's `state_bytes`, zeroed at first */
    char *scratch; /* MAX_LINE_BYTES, for text that had escapes */
} parser;

typedef struct format {
    const char *name;
    bool is_log;                /* of HTTP requests, as opposed to a research trace */
    bool has_names;             /* its fields go by names, which the user may choose */
    bool keeps_tabs;            /* a tab at the start of a line means something */
    bool is_surveyed;           /* the values of its fields decide their roles */
    const char *labels[ROLES];  /* what its documentation calls the fields in fixed places */
    const char *const *layouts; /* format strings, up to a NULL, if those define it */
    size_t state_bytes;
    bool (*start)(parser *p, cd_error *err); /* optional */
    /* The record is zeroed for a log. A trace must set the same fields on every line. */
    line_kind (*parse)(parser *p, slice line, record *out);
} format;

extern const format format_squid, format_haproxy, format_elb, format_combined, format_w3c,
    format_json, format_csv, format_wikibench, format_spc, format_arc, format_keys, format_custom,
    format_lancache, format_envoy, format_s3, format_npm;

/* Those that can be detected, strictest first. NULL past the last. */
const format *format_at(size_t i);

/* The names that --format takes, NULL past the last, and the format of one. "auto" has none. */
const char *format_choice(size_t i);
const format *format_named(const char *name);

#endif
