#include "digest/replay/log/reader.h"

#include <inttypes.h>
#include <stdlib.h>

#include "digest/replay/log/envelope.h"
#include "digest/replay/log/fields.h"

enum { SAMPLE_BYTES = 1 << 20 };

/* What one format, under some number of envelopes, makes of the sample. */
typedef struct trial {
    const format *format;
    unsigned envelopes;
    size_t records; /* with the writes */
    size_t headers;
    size_t others;
    size_t times, sizes, clients, methods, statuses, urls, address_hosts; /* among the records */
} trial;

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

static bool use_format(reader *r, const format *f, unsigned envelopes, cd_error *err)
{
    r->traits.format = f;
    r->envelopes = envelopes;
    free(r->parser.state);
    r->parser.state = calloc(1, f->state_bytes + 1);
    if (!r->parser.state)
        return CD_FAIL_MEMORY(err);
    if (!f->start)
        return true;
    return f->start(&r->parser, err);
}

static inline line_kind parse_line(reader *r, slice line, record *out)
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

static bool run_trial(reader *r, trial *t, cd_error *err)
{
    if (!use_format(r, t->format, t->envelopes, err))
        return false;
    for (size_t i = 0; i < r->sample.count; i++) {
        record rec = {0};
        const line_kind kind = parse_line(r, sample_line(&r->sample, i), &rec);
        t->headers += kind == LINE_HEADER;
        t->others += kind == LINE_OTHER;
        if (kind != LINE_RECORD && kind != LINE_WRITE)
            continue;
        t->records++;
        t->times += rec.has_time;
        t->sizes += rec.has_size;
        t->clients += field_client_address(rec.client.len ? rec.client : slice_of("")).len > 0;
        t->methods += rec.method.len > 0;
        t->statuses += rec.has_status;
        t->urls += rec.object.len > 0 && slice_has(rec.object, "/");
        t->address_hosts += rec.host_may_be_client && field_is_address(rec.host);
    }
    return true;
}

static size_t count_lines(const sample *s, bool (*test)(slice line))
{
    size_t count = 0;
    for (size_t i = 0; i < s->count; i++)
        count += test(sample_line(s, i));
    return count;
}

static bool looks_like_json(slice line)
{
    line = slice_trim(line);
    return slice_starts(line, "{") || slice_starts(line, "[{") || slice_starts(line, "}") ||
           slice_has(line, "\": ");
}

static bool looks_like_cells(slice line)
{
    return slice_has(line, ",") || slice_has(line, ";") || slice_has(line, "|") ||
           slice_has(line, "\t");
}

static bool looks_like_key(slice line)
{
    const bool is_url = slice_starts(line, "/") || slice_starts(line, "http");
    return !looks_like_json(line) && !slice_starts(line, "<") &&
           (is_url || !looks_like_cells(line));
}

/* A log may be mostly other messages. Trace formats match easily, so most lines must parse. */
static size_t score(const reader *r, const trial *t)
{
    const sample *s = &r->sample;
    if (t->format == &format_keys &&
        (2 * count_lines(s, looks_like_json) > s->count ||
         (t->envelopes == 0 && 2 * count_lines(s, looks_like_key) <= s->count)))
        return 0;
    if (!t->format->is_log && 2 * t->records < s->count - t->others)
        return 0;
    return 2 * t->records + (t->headers > 0 && t->format != &format_json);
}

static unsigned most_envelopes(reader *r)
{
    unsigned most = 0;
    for (size_t i = 0; i < r->sample.count; i++) {
        slice line = sample_line(&r->sample, i);
        const unsigned found = envelope_strip(&line, MAX_ENVELOPES, r->unwrapped);
        most = found > most ? found : most;
    }
    return most;
}

/* What looks like an envelope may be a field, so each depth is tried. `best` starts zeroed. */
static bool detect(reader *r, const format *forced, trial *best, cd_error *err)
{
    const parser fresh = r->parser;
    const unsigned most = most_envelopes(r);
    size_t best_score = 0;
    *best = (trial){forced, most};
    for (size_t f = 0; forced ? f == 0 : format_at(f) != NULL; f++) {
        for (unsigned i = 0; i <= most; i++) {
            trial t = {forced ? forced : format_at(f)};
            /* On a tie, a table keeps its first column, and any other line loses its prefix. */
            t.envelopes = t.format == &format_csv ? i : most - i;
            if (!run_trial(r, &t, err))
                return false;
            r->parser.names = fresh.names;
            r->parser.dates = fresh.dates;
            const size_t points = score(r, &t);
            if (points > best_score) {
                best_score = points;
                *best = (trial){t.format, t.envelopes};
            }
        }
    }
    return true;
}

static bool refuse_unknown(const reader *r, cd_error *err)
{
    const sample *s = &r->sample;
    const slice url = r->parser.names.chosen[ROLE_URL];
    if (url.len > 0)
        return CD_FAIL(err, CD_INVALID, "no line has a field \"%.*s\", which --field names",
                       SLICE_ARG(url));
    if (2 * count_lines(s, looks_like_json) > s->count)
        return CD_FAIL(
            err, CD_UNSUPPORTED,
            "it looks like JSON, but no line is one object with a URL and a readable time and "
            "status; name the fields with --field url=NAME, or put an array on lines with jq -c "
            "'.[]'");
    if (2 * count_lines(s, looks_like_cells) > s->count)
        return CD_FAIL(err, CD_UNSUPPORTED,
                       "not a log or trace of a known format; name a table's column of URLs with "
                       "--field url=NAME, describe the lines with --log-format, or take each as a "
                       "key with --format keys");
    return CD_FAIL(err, CD_UNSUPPORTED,
                   "not a log or trace of a known format; describe its lines with --log-format");
}

static bool is_number(slice line)
{
    return slice_to_uint(line, 10, &(uint64_t){0});
}

static bool has_slash(slice line)
{
    return slice_has(line, "/");
}

/* One word above a column of keys: a name for keys, or unlike all the rest. */
static bool starts_with_title(reader *r)
{
    const sample *s = &r->sample;
    const slice first = sample_line(s, 0);
    if (s->count < 3 || !(is_letter(first.at[0]) || first.at[0] == '"') || has_slash(first))
        return false;
    return field_names_lookup(&r->parser.names, first).role == ROLE_URL ||
           count_lines(s, is_number) == s->count - 1 || count_lines(s, has_slash) == s->count - 1;
}

/* If the requests start after the sample, a log is taken to have all that logs usually do. */
static bool is_usual(const trial *t, size_t count)
{
    return t->records > 0 ? 2 * count > t->records : t->format->is_log;
}

/* Learns the file's traits and the order of its dates, and makes ready to read from the top. */
static bool adopt(reader *r, trial *t, cd_error *err)
{
    if (!run_trial(r, t, err))
        return false;
    const bool host_is_client = 5 * t->address_hosts > t->records;
    r->traits = (file_traits){
        .has_times = is_usual(t, t->times),
        .has_sizes = is_usual(t, t->sizes),
        .has_clients = is_usual(t, t->clients) || host_is_client,
        .has_methods = is_usual(t, t->methods),
        .has_statuses = is_usual(t, t->statuses),
        .has_urls = is_usual(t, t->urls),
        .host_is_client = host_is_client,
    };
    r->has_title = t->format == &format_keys && t->envelopes == 0 && starts_with_title(r);
    r->parser.dates.ambiguous[0] = '\0';
    const field_names *names = &r->parser.names;
    for (role i = ROLE_URL; t->format->has_names && i < ROLES; i++)
        if (names->chosen[i].len > 0 && !names->found[i])
            return CD_FAIL(err, CD_INVALID, "it has no field \"%.*s\", which --field %s names",
                           SLICE_ARG(names->chosen[i]), role_name(i));
    return use_format(r, t->format, t->envelopes, err);
}

static bool prepare(reader *r, const trace_settings *settings, cd_error *err)
{
    parser *p = &r->parser;
    const format *forced = settings->format ? format_named(settings->format) : NULL;
    if (settings->log_format)
        forced = &format_custom;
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

    trial best;
    if (!detect(r, forced, &best, err))
        return false;
    if (!best.format)
        return refuse_unknown(r, err);
    return adopt(r, &best, err);
}

bool reader_open(reader *r, const char *path, const trace_settings *settings, cd_error *err)
{
    r->file = lines_open(path, err);
    if (!r->file)
        return false;
    lines_keep_tabs(r->file);
    if (!read_sample(r, err))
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
        *kind = parse_line(r, line, out);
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
