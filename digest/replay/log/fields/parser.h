/* What a format is, and what it works with. Each is one file of formats/. */
#ifndef REPLAY_FORMAT_H
#define REPLAY_FORMAT_H

#include "cabdigest/error.h"
#include "digest/replay/log/fields/range.h"
#include "digest/replay/log/fields/record.h"
#include "digest/replay/log/fields/survey.h"
#include "digest/replay/log/fields/timestamp.h"
#include "digest/util/lines.h"
#include "digest/util/options.h"

enum { MAX_BLOCKS = 1 << 20 }; /* on one line */
enum { MAX_COLUMNS = 1024, MAX_UNNAMED = 25, PARTIAL_CONTENT = 206 };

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

#endif
