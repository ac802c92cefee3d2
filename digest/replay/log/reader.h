/* The records of one file. detect.h tells its format from its first lines. */
#ifndef REPLAY_READER_H
#define REPLAY_READER_H

#include "cabdigest/buf.h"
#include "digest/replay/log/envelope.h"
#include "digest/replay/log/json_records.h"
#include "digest/replay/log/settings.h"
#include "digest/replay/log/url_forms.h"

/* What most records in the first lines have, and so what the file is taken to have. */
typedef struct file_traits {
    const format *format; /* NULL for an empty file */
    bool has_times;
    bool has_sizes;
    bool has_clients;
    bool has_methods;
    bool has_statuses;
    bool has_urls;  /* and not mere keys */
    uint32_t roles; /* ROLE_BITs of those that any of the lines has */
    url_policy url_policy;
    survey_findings findings;
} file_traits;

enum { SAMPLE_LINES = 1000 };

/* The first lines of a file, read ahead. */
typedef struct sample {
    cd_buf text;
    size_t count;
    struct {
        uint64_t number;
        size_t end; /* in `text` */
    } lines[SAMPLE_LINES];
} sample;

static inline slice sample_line(const sample *s, size_t i)
{
    const size_t start = i > 0 ? s->lines[i - 1].end : 0;
    return (slice){(const char *)s->text.data + start, s->lines[i].end - start};
}

typedef struct reader {
    lines *file;
    json_records json;
    file_traits traits;
    unsigned envelopes; /* to take off each line */
    bool has_title;     /* that the format would take for a key */
    uint32_t ignored_roles;
    parser parser;
    sample sample;
    size_t sample_used;
    char *unwrapped;
} reader;

/* `r` must be zeroed, stay where it is, and be closed whatever the outcome. Closing keeps the
 * traits. */
bool reader_open(reader *r, const char *path, const trace_settings *settings, cd_error *err);
void reader_close(reader *r);

static inline line_kind reader_parse_line(reader *r, slice line, record *out)
{
    const format *f = r->traits.format;
    if (line.at[0] == '\t' && !f->keeps_tabs)
        line = slice_trim(line);
    if (r->envelopes > 0)
        envelope_strip(&line, r->envelopes, r->unwrapped);
    if (f->is_log)
        *out = (record){0};
    if (line.len == 0)
        return LINE_OTHER;
    return f->parse(&r->parser, line, out);
}

/* The number of the line last read. */
uint64_t reader_line_number(const reader *r);

/* Reads one line. When it returns false, `err->code` is CD_OK at the end of the file. */
bool reader_next(reader *r, record *out, line_kind *kind, cd_error *err);

#endif
