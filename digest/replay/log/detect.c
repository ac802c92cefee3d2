#include "digest/replay/log/detect.h"

#include <stdlib.h>

#include "digest/replay/log/fields/unnamed.h"
#include "digest/replay/log/formats/formats.h"
#include "digest/replay/log/lookalike.h"

/* What one format, under some number of envelopes, makes of the sample. */
typedef struct trial {
    const format *format;
    unsigned envelopes;
    size_t records; /* with the writes */
    size_t headers;
    size_t others;
    size_t with_role[ROLES]; /* among the records */
    size_t urls;
    survey_findings findings;
} trial;

/* Makes the parser ready for a file's first line. What it has learnt of the fields stays. */
static bool restart(reader *r, const trial *t, cd_error *err)
{
    parser *p = &r->parser;
    r->traits.format = p->format = t->format;
    r->envelopes = t->envelopes;
    p->set.roles = 0;
    p->excess_columns = 0;
    free(p->state);
    p->state = calloc(1, t->format->state_bytes + 1);
    if (!p->state)
        return CD_FAIL_MEMORY(err);
    if (!t->format->start)
        return true;
    return t->format->start(p, err);
}

static void count_roles(trial *t, const record *rec)
{
    size_t *with = t->with_role;
    with[ROLE_URL]++;
    with[ROLE_HOST] += rec->host.len > 0;
    with[ROLE_TIME] += rec->has_time;
    with[ROLE_METHOD] += rec->method.len > 0;
    with[ROLE_STATUS] += rec->has_status;
    with[ROLE_SIZE] += rec->has_size;
    with[ROLE_CLIENT] += rec->client.len > 0 && field_client_address(rec->client).len > 0;
    with[ROLE_RANGE] += rec->has_range;
    with[ROLE_CACHE] += rec->caching.cache_status != CACHE_STATUS_UNKNOWN;
    with[ROLE_CACHE_CONTROL] +=
        rec->caching.lifetime_s > 0 || rec->caching.cacheable == CACHEABLE_NO;
    with[ROLE_ORIGIN_TIME] += rec->caching.origin_ms > 0;
    t->urls += rec->object.len > 0 && slice_has(rec->object, "/");
}

/* `forms` may be NULL. */
static bool read_through(reader *r, trial *t, url_forms *forms, cd_error *err)
{
    *t = (trial){t->format, t->envelopes, .findings = t->findings};
    if (!restart(r, t, err))
        return false;
    for (size_t i = 0; i < r->sample.count; i++) {
        record rec = {0};
        const line_kind kind = reader_parse_line(r, sample_line(&r->sample, i), &rec);
        t->headers += kind == LINE_HEADER;
        t->others += kind == LINE_OTHER;
        if (kind != LINE_RECORD && kind != LINE_WRITE)
            continue;
        t->records++;
        count_roles(t, &rec);
        if (forms && rec.object.len > 0)
            url_forms_add(forms, &rec);
    }
    return true;
}

/* Reads the sample, and once more if the survey of its values may have changed a field's role. */
static bool run_trial(reader *r, trial *t, cd_error *err)
{
    parser *p = &r->parser;
    if (!t->format->is_surveyed)
        return read_through(r, t, NULL, err);
    const date_style dates = p->dates;
    survey *s = survey_new();
    if (!s)
        return CD_FAIL_MEMORY(err);
    p->survey = s;
    const bool ok = read_through(r, t, NULL, err);
    p->survey = NULL;
    const bool has_fields = ok && survey_lines(s) > 0 && p->names.count > 0;
    if (has_fields)
        t->findings = survey_conclude(s, &p->names);
    survey_free(s);
    unnamed_conclude(p);
    if (!has_fields)
        return ok;
    p->dates = dates;
    return read_through(r, t, NULL, err);
}

/* A log may be mostly other messages. Trace formats match easily, so most lines must parse. */
static size_t score(const reader *r, const trial *t, const trial *best)
{
    const sample *s = &r->sample;
    if (t->format == &format_keys) {
        /* A table's rows, its header and the lines of its cells would all pass for keys. */
        const bool is_table = best->format == &format_csv &&
                              (2 * best->records >= t->records || best->with_role[ROLE_STATUS] > 0);
        if (is_table || !lookalike_may_be_keys(s, t->envelopes > 0))
            return 0;
    }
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

/* Gives the parser what another has learnt, and leaves it its own state. */
static void take_knowledge(parser *p, const parser *from)
{
    void *state = p->state;
    *p = *from;
    p->state = state;
}

/* What looks like an envelope may be a field, so each depth is tried. */
static bool find_best(reader *r, const format *forced, trial *best, cd_error *err)
{
    const parser fresh = r->parser;
    parser learnt = fresh;
    const unsigned most = most_envelopes(r);
    size_t best_score = 0;
    *best = (trial){forced, most};
    for (size_t f = 0; forced ? f == 0 : format_at(f) != NULL; f++) {
        for (unsigned i = 0; i <= most; i++) {
            trial t = {forced ? forced : format_at(f)};
            /* On a tie, a table keeps its first column, and any other line loses its prefix. */
            t.envelopes = t.format == &format_csv ? i : most - i;
            take_knowledge(&r->parser, &fresh);
            if (!run_trial(r, &t, err))
                return false;
            const size_t points = score(r, &t, best);
            if (points > best_score) {
                best_score = points;
                *best = t;
                learnt = r->parser;
            }
        }
        if (best->records > 0 && best->records + best->headers == r->sample.count)
            break; /* no later format can do better */
    }
    take_knowledge(&r->parser, &learnt);
    return true;
}

/* If the requests start after the sample, a log is taken to have all that logs usually do. */
static bool is_usual(const trial *t, size_t count)
{
    return t->records > 0 ? 2 * count > t->records : t->format->is_log;
}

static file_traits traits_of(const trial *t, const url_forms *forms)
{
    file_traits traits = {
        .format = t->format,
        .has_times = is_usual(t, t->with_role[ROLE_TIME]),
        .has_sizes = is_usual(t, t->with_role[ROLE_SIZE]),
        .has_clients = is_usual(t, t->with_role[ROLE_CLIENT]),
        .has_methods = is_usual(t, t->with_role[ROLE_METHOD]),
        .has_statuses = is_usual(t, t->with_role[ROLE_STATUS]),
        .has_urls = is_usual(t, t->urls),
        .url_policy = url_forms_policy(forms, t->format == &format_haproxy),
        .findings = t->findings,
    };
    for (role r = ROLE_URL; r < ROLES; r++)
        if (t->with_role[r] > 0)
            traits.roles |= ROLE_BIT(r);
    return traits;
}

static bool detect(reader *r, const format *forced, cd_error *err)
{
    const field_names *names = &r->parser.names;
    trial best;
    if (!find_best(r, forced, &best, err))
        return false;
    if (!best.format)
        return lookalike_refuse(&r->sample, names, err);
    url_forms forms = {0};
    if (!read_through(r, &best, &forms, err))
        return false;
    r->traits = traits_of(&best, &forms);
    r->has_title = best.format == &format_keys && best.envelopes == 0 &&
                   lookalike_has_title(&r->sample, names);
    r->parser.dates.ambiguous[0] = '\0';
    for (role i = ROLE_URL; best.format->has_names && i < ROLES; i++)
        if (names->chosen[i].len > 0 && !names->found[i])
            return CD_FAIL(err, CD_INVALID, "it has no field \"%.*s\", which --field %s names",
                           SLICE_ARG(names->chosen[i]), role_name(i));
    return restart(r, &best, err);
}

bool detect_format(reader *r, const trace_settings *settings, cd_error *err)
{
    const format *forced = settings->format ? format_named(settings->format) : NULL;
    if (r->sample.count == 0 || detect(r, settings->log_format ? &format_custom : forced, err))
        return true;
    cd_error_prefix(err, "%s", lines_name(r->file));
    return false;
}
