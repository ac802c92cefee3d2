#include "digest/replay/log/trace.h"

#include <stdlib.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "digest/util/lines.h"
#include "digest/util/options.h"

enum { SAMPLE_LINES = 50 };

struct trace {
    char *const *paths;
    size_t paths_left;
    uint32_t opened;
    const format *forced;
    double rate;
    trace_summary summary;

    lines *file;
    const format *format;
    text_list sample; /* the file's first lines, read ahead to detect its format */
    uint64_t sample_numbers[SAMPLE_LINES];
    size_t sample_used;

    record current; /* its `blocks` counts down */
    uint64_t first_time_ms;
};

const char *skip_reason_text(skip_reason reason)
{
    static const char *const texts[SKIP_REASONS] = {
        "not in the format", "not about a request",         "a tunnel",
        "not a GET",         "aborted before any response", "a status that is not cached"};
    return texts[reason];
}

const char *skip_reason_name(skip_reason reason)
{
    static const char *const names[SKIP_REASONS] = {"malformed", "other",   "tunnel",
                                                    "method",    "aborted", "status"};
    return names[reason];
}

static const char *format_name(size_t i)
{
    return i == 0 ? "auto" : format_at(i - 1) ? format_at(i - 1)->name : NULL;
}

const option trace_options[] = {
    {"format", "NAME", &option_choice, offsetof(trace_settings, format), "auto", "The log's format",
     .choice = format_name},
    {"rate", "REQ_PER_S", &option_number, offsetof(trace_settings, rate), NULL,
     "Give a clock to a trace that has none, or replace the log's", .min = 1e-3, .max = 1e9},
    {0},
};

trace *trace_open(char *const *paths, size_t count, const format *forced, double rate)
{
    trace *t = calloc(1, sizeof *t);
    if (t)
        *t = (trace){.paths = paths, .paths_left = count, .forced = forced, .rate = rate};
    return t;
}

static void close_file(trace *t)
{
    lines_close(t->file);
    t->file = NULL;
    text_list_free(&t->sample);
    t->sample_used = 0;
}

void trace_close(trace *t)
{
    if (t)
        close_file(t);
    free(t);
}

/* The format that reads the most lines. Any word is a key, so traces need most lines to fit. */
static const format *detect(const text_list *sample)
{
    const format *best = NULL;
    size_t best_count = 0;
    for (size_t f = 0; format_at(f); f++) {
        size_t count = 0;
        for (size_t i = 0; i < sample->count; i++)
            count += format_at(f)->parse(slice_of(sample->items[i]), &(record){0});
        if (count > best_count && (format_at(f)->is_http || 2 * count > sample->count)) {
            best = format_at(f);
            best_count = count;
        }
    }
    return best;
}

static bool open_next_file(trace *t, cd_error *err)
{
    t->paths_left--;
    t->opened++;
    if (!(t->file = lines_open(*t->paths++, err)))
        return false;
    slice line;
    err->code = CD_OK;
    while (t->sample.count < SAMPLE_LINES && lines_next(t->file, &line, err)) {
        t->sample_numbers[t->sample.count] = lines_number(t->file);
        if (!text_list_add(&t->sample, line.at, line.len))
            return CD_FAIL_MEMORY(err);
    }
    if (err->code != CD_OK)
        return false;
    t->format = t->forced ? t->forced : detect(&t->sample);
    if (!t->format && t->sample.count > 0)
        return CD_FAIL(err, CD_UNSUPPORTED, "%s: not a log or trace of a known format",
                       lines_name(t->file));
    if (!t->summary.format && t->format) {
        t->summary.format = t->format;
        t->summary.format_name = t->format->name;
        t->summary.has_clock = t->rate > 0 || t->format->is_http;
    }
    return true;
}

/* As lines_next(), over all the files. */
static bool next_line(trace *t, slice *line, uint64_t *number, cd_error *err)
{
    for (;;) {
        if (t->sample_used < t->sample.count) {
            *number = t->sample_numbers[t->sample_used];
            *line = slice_of(t->sample.items[t->sample_used++]);
            return true;
        }
        err->code = CD_OK;
        if (t->file && lines_next(t->file, line, err)) {
            *number = lines_number(t->file);
            return true;
        }
        close_file(t);
        if (err->code != CD_OK || t->paths_left == 0 || !open_next_file(t, err))
            return false;
    }
}

static bool is_cached_status(uint64_t status)
{
    static const uint16_t cached[] = {200, 203, 206, 300, 301, 304, 308, 404, 410};
    for (size_t i = 0; i < COUNT_OF(cached); i++)
        if (status == cached[i])
            return true;
    return false;
}

static bool next_record(trace *t, cd_error *err)
{
    slice line;
    uint64_t number;
    while (next_line(t, &line, &number, err)) {
        skip_reason reason;
        t->current = (record){0};
        if (!t->format->parse(line, &t->current))
            reason = SKIP_MALFORMED;
        else if (t->format->is_http && !slice_is(t->current.method, "GET"))
            reason = SKIP_METHOD;
        else if (t->format->is_http && !is_cached_status(t->current.status))
            reason = SKIP_STATUS;
        else
            return true;
        if (t->summary.skipped[reason]++ == 0)
            t->summary.first_skipped_line[reason] = number;
        if (t->summary.skips[reason].count++ == 0)
            t->summary.skips[reason] = (skipped_lines){1, t->paths[-1], number};
    }
    t->current = (record){0};
    return false;
}

/* Any well-spread key gives the same statistics as MD5, and this is ten times as fast. */
static cd_key key_of(const void *bytes, size_t len)
{
    const XXH128_hash_t hash = XXH3_128bits(bytes, len);
    cd_key key;
    memcpy(key.bytes, &hash, sizeof key.bytes);
    return key;
}

static uint64_t advance_clock(trace *t)
{
    trace_summary *summary = &t->summary;
    if (summary->requests == 0)
        t->first_time_ms = t->current.time_ms;
    if (t->rate > 0)
        summary->duration_ms = (uint64_t)(1000 * (double)summary->requests / t->rate);
    else if (t->current.time_ms > t->first_time_ms + summary->duration_ms)
        summary->duration_ms = t->current.time_ms - t->first_time_ms;
    return summary->duration_ms;
}

bool trace_read(trace *t, request *batch, size_t room, size_t *got, cd_error *err)
{
    record *current = &t->current;
    for (*got = 0; *got < room; ++*got, t->summary.requests++) {
        if (current->blocks == 0 && !next_record(t, err))
            return err->code == CD_OK;
        request *next = &batch[*got];
        *next = (request){.time_ms = advance_clock(t), .file = t->opened - 1};
        if (current->blocks > 0) {
            next->key = key_of(&current->block, sizeof current->block);
            current->block++;
            current->blocks--;
        } else {
            next->key = key_of(current->object.at, current->object.len);
        }
    }
    return true;
}

const trace_summary *trace_summarise(const trace *t)
{
    return &t->summary;
}

trace *trace_new(const trace_settings *settings, char *const *paths, size_t count, cd_error *err)
{
    size_t i = 0;
    while (format_at(i) && !(settings->format && strcmp(format_at(i)->name, settings->format) == 0))
        i++;
    trace *t = trace_open(paths, count, format_at(i), settings->rate);
    if (!t)
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
    else if (open_next_file(t, err))
        return t;
    trace_close(t);
    return NULL;
}

void trace_free(trace *t)
{
    trace_close(t);
}

double trace_progress(const trace *t)
{
    return t->file ? lines_progress(t->file) : 1;
}
