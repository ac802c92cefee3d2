#include "digest/replay/log/reader.h"

#include <inttypes.h>
#include <stdlib.h>

#include "digest/util/table.h"

enum { SAMPLE_BYTES = 1 << 20 };

static bool read_sample(reader *r, cd_error *err)
{
    sample *s = &r->sample;
    slice line;
    for (; s->count < SAMPLE_LINES && s->text.len < SAMPLE_BYTES; s->count++) {
        if (!lines_next(r->file, &line, err))
            return err->code == CD_OK;
        cd_buf_put(&s->text, line.at, line.len);
        if (s->text.failed)
            return CD_FAIL_MEMORY(err);
        s->lines[s->count].number = lines_number(r->file);
        s->lines[s->count].end = s->text.len;
    }
    return true;
}

static bool prepare(reader *r, const trace_settings *settings, cd_error *err)
{
    parser *p = &r->parser;
    p->log_format = settings->log_format;
    if (settings->date_order)
        p->dates.order = settings->date_order[0] == 'd' ? DATES_DAY_FIRST : DATES_MONTH_FIRST;
    for (size_t i = 0; i < settings->fields.count; i++)
        if (!field_names_choose(&p->names, settings->fields.items[i], err))
            return false;
    p->scratch = malloc(MAX_LINE_BYTES);
    r->unwrapped = malloc(MAX_LINE_BYTES);
    if (!p->scratch || !r->unwrapped)
        return CD_FAIL_MEMORY(err);

    r->ignored_roles = field_names_ignored(&p->names);
    return true;
}

bool reader_open(reader *r, const char *path, const trace_settings *settings, cd_error *err)
{
    r->file = lines_open(path, err);
    if (!r->file)
        return false;
    lines_keep_tabs(r->file);
    if (!json_records_attach(&r->json, r->file, err) || !read_sample(r, err))
        return false;
    if (r->sample.count == 0)
        return true;
    if (prepare(r, settings, err))
        return true;
    cd_error_prefix(err, "%s", lines_name(r->file));
    return false;
}

void reader_close(reader *r)
{
    lines_close(r->file);
    cd_buf_free(&r->sample.text);
    free(r->parser.state);
    free(r->parser.scratch);
    free(r->unwrapped);
    *r = (reader){.traits = r->traits};
}

uint64_t reader_line_number(const reader *r)
{
    const bool in_sample = r->sample_used <= r->sample.count;
    return in_sample ? r->sample.lines[r->sample_used - 1].number : lines_number(r->file);
}

bool reader_next(reader *r, record *out, line_kind *kind, cd_error *err)
{
    slice line;
    if (r->sample_used++ < r->sample.count)
        line = sample_line(&r->sample, r->sample_used - 1);
    else if (!lines_next(r->file, &line, err))
        return false;
    if (r->has_title && r->sample_used == 1)
        *kind = LINE_OTHER;
    else
        *kind = reader_parse_line(r, line, out);
    if (*kind == LINE_HEADER && r->parser.excess_columns > 0)
        return CD_FAIL(err, CD_TOO_LARGE,
                       "%s:%" PRIu64 ": the header has %s columns, and the limit is %s; cut out "
                       "those that are not needed",
                       lines_name(r->file), reader_line_number(r),
                       label_count(r->parser.excess_columns).text, label_count(MAX_COLUMNS).text);
    if (!r->parser.dates.ambiguous[0])
        return true;
    if (*kind == LINE_RECORD)
        return CD_FAIL(err, CD_INVALID,
                       "%s:%" PRIu64 ": the date %s could have the day or the month first; give "
                       "--date-order dmy or mdy",
                       lines_name(r->file), reader_line_number(r), r->parser.dates.ambiguous);
    r->parser.dates.ambiguous[0] = '\0';
    return true;
}
