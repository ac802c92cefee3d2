#include "digest/replay/log/trace.h"

#include <stdlib.h>
#include <sys/stat.h>

#include "digest/replay/log/diagnostics.h"
#include "digest/replay/log/reading.h"

enum { AHEAD_REQUESTS = 64 };

/* One file. It is open only while it is played, since a week of logs can be thousands of files. */
typedef struct trace_file {
    const char *path;
    uint16_t index;
    bool can_reopen;
    double weight; /* its length in bytes, or 0 if that is unknown */
    file_traits traits;
    uint64_t start_ms;
    source *source;
    request *ahead; /* read, but not yet played */
    size_t ahead_used;
    size_t ahead_len;
} trace_file;

struct trace {
    const trace_settings *settings;
    trace_file *files; /* those that have requests, in the order in which they start */
    size_t count;
    size_t started;
    trace_file **active; /* in the same order */
    size_t active_count;
    double weight;
    double weight_done;
    bool unknown_length;

    uint64_t origin_ms; /* the files' time that stands for `origin_elapsed_ms` */
    uint64_t origin_elapsed_ms;
    diagnostics diagnostics; /* on the files that are done */
    trace_summary summary;
};

static void close_file(trace_file *f)
{
    if (f->source)
        source_close(f->source);
    free(f->source);
    free(f->ahead);
    f->source = NULL;
    f->ahead = NULL;
}

static bool read_ahead(trace_file *f, cd_error *err)
{
    f->ahead_used = 0;
    return source_read(f->source, f->ahead, AHEAD_REQUESTS, &f->ahead_len, err);
}

static bool open_file(const trace *t, trace_file *f, cd_error *err)
{
    f->source = calloc(1, sizeof *f->source);
    f->ahead = malloc(AHEAD_REQUESTS * sizeof *f->ahead);
    if (!f->source || !f->ahead)
        return CD_FAIL_MEMORY(err);
    if (!source_open(f->source, f->path, f->index, t->settings, err))
        return false;
    return read_ahead(f, err);
}

static void finish_file(trace *t, trace_file *f)
{
    diagnostics_add(&t->diagnostics, f->source, f->start_ms);
    t->weight_done += f->weight;
    close_file(f);
}

static void add_reading(trace_summary *summary, const log_reading *reading)
{
    for (size_t i = 0; i < summary->reading_count; i++)
        if (reading_is_alike(&summary->readings[i], reading))
            return;
    if (summary->reading_count < MAX_READINGS)
        summary->readings[summary->reading_count++] = *reading;
}

/* Learns what a file has and when it starts. One that has no request is done with. */
static bool probe_file(trace *t, const char *path, uint16_t index, bool alone, cd_error *err)
{
    struct stat info;
    trace_file *f = &t->files[t->count++];
    *f = (trace_file){.path = path, .index = index};
    f->can_reopen = strcmp(path, "-") != 0 && stat(path, &info) == 0 && S_ISREG(info.st_mode);
    f->weight = f->can_reopen ? (double)info.st_size : 0;
    t->weight += f->weight;
    if (!open_file(t, f, err))
        return false;
    f->traits = f->source->reader.traits;
    if (f->ahead_len == 0) {
        finish_file(t, f);
        t->count--;
        return true;
    }
    f->start_ms = f->ahead[0].time_ms;
    add_reading(&t->summary, &f->source->reading);
    t->unknown_length |= !f->can_reopen;
    if (f->can_reopen && !alone)
        close_file(f);
    return true;
}

/* Of files that start at the same time, access.log.2 is older than access.log.1 and access.log. */
static int compare_starts(const void *left, const void *right)
{
    const trace_file *a = left;
    const trace_file *b = right;
    if (a->start_ms != b->start_ms)
        return a->start_ms < b->start_ms ? -1 : 1;
    const int by_name = a->traits.has_times ? strverscmp(b->path, a->path) : 0;
    return by_name ? by_name : (a->index > b->index) - (a->index < b->index);
}

static bool plan(trace *t, cd_error *err)
{
    trace_summary *summary = &t->summary;
    const char *order = t->settings->order ? t->settings->order : "auto";
    const trace_file *untimed = NULL;
    size_t timed = 0;
    bool dated_logs = true;
    summary->format_name = t->files[0].traits.format->name;
    summary->has_sizes = summary->has_clients = true;
    for (const trace_file *f = t->files; f < t->files + t->count; f++) {
        if (f->traits.format != t->files[0].traits.format)
            summary->format_name = "mixed";
        summary->has_sizes &= f->traits.has_sizes;
        summary->has_clients &= f->traits.has_clients;
        summary->has_urls |= f->traits.format->is_log && f->traits.has_urls;
        dated_logs &= f->traits.format->is_log && f->start_ms >= FIRST_DATE_MS;
        timed += f->traits.has_times;
        untimed = f->traits.has_times ? untimed : f;
    }
    summary->has_clock = !untimed || t->settings->rate > 0;
    summary->merged =
        t->count > 1 && (strcmp(order, "time") == 0 || (strcmp(order, "auto") == 0 && dated_logs));
    if (summary->merged && untimed && timed > 0)
        return CD_FAIL(
            err, CD_INVALID,
            "%s has no times, so it cannot be merged with files that have; give --order given",
            lines_name_of(untimed->path));
    if (summary->merged)
        qsort(t->files, t->count, sizeof *t->files, compare_starts);
    return true;
}

static bool prepare(trace *t, char *const *paths, size_t count, cd_error *err)
{
    if (count > UINT16_MAX)
        return CD_FAIL(err, CD_TOO_LARGE, "more than %d files; join some with cat", UINT16_MAX);
    t->files = calloc(count + 1, sizeof *t->files);
    t->active = calloc(count + 1, sizeof(trace_file *));
    if (!t->files || !t->active)
        return CD_FAIL_MEMORY(err);
    for (size_t i = 0, pipes = 0; i < count; i++) {
        pipes += strcmp(paths[i], "-") == 0;
        if (pipes > 1)
            return CD_FAIL(err, CD_INVALID, "standard input can be read only once; give - once");
        if (!probe_file(t, paths[i], (uint16_t)i, count == 1, err))
            return false;
    }
    if (t->count == 0)
        return diagnostics_fail(&t->diagnostics, count == 1 ? lines_name_of(paths[0]) : "the files",
                                err);
    return plan(t, err);
}

trace *trace_new(const trace_settings *settings, char *const *paths, size_t count, cd_error *err)
{
    if (!trace_settings_check(settings, err))
        return NULL;
    trace *t = calloc(1, sizeof *t);
    if (!t) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    t->settings = settings;
    if (prepare(t, paths, count, err))
        return t;
    trace_free(t);
    return NULL;
}

void trace_free(trace *t)
{
    if (!t)
        return;
    for (size_t i = 0; i < t->count; i++)
        close_file(&t->files[i]);
    free(t->files);
    free(t->active);
    free(t);
}

static uint64_t next_time_ms(const trace_file *f)
{
    return f->ahead[f->ahead_used].time_ms;
}

static bool start_next_file(trace *t, cd_error *err)
{
    trace_file *f = &t->files[t->started++];
    if (!f->source && !open_file(t, f, err))
        return false;
    if (f->ahead_len == 0 || next_time_ms(f) != f->start_ms)
        return CD_FAIL(err, CD_IO,
                       "%s changed after it was first opened; replay a copy of logs that rotate",
                       f->path);
    if (t->started == 1 || !t->summary.merged) {
        t->origin_ms = f->start_ms;
        t->origin_elapsed_ms = t->summary.duration_ms;
    }
    t->active[t->active_count++] = f;
    return true;
}

/* The place in `playing` of the earliest next request. On a tie, the file that started first. */
static size_t earliest(const trace *t)
{
    size_t best = 0;
    for (size_t i = 1; i < t->active_count; i++)
        if (next_time_ms(t->active[i]) < next_time_ms(t->active[best]))
            best = i;
    return best;
}

/* Plays on from one file. `*got` may be 0. */
static bool read_file(trace *t, size_t place, request *batch, size_t room, size_t *got,
                      cd_error *err)
{
    trace_file *f = t->active[place];
    const bool alone = t->active_count == 1 && (!t->summary.merged || t->started == t->count);
    const size_t waiting = f->ahead_len - f->ahead_used;
    *got = !alone ? 1 : waiting < room ? waiting : room;
    memcpy(batch, f->ahead + f->ahead_used, *got * sizeof *batch);
    f->ahead_used += *got;
    if (f->ahead_used < f->ahead_len)
        return true;

    size_t more = 0;
    if (alone && !source_read(f->source, batch + *got, room - *got, &more, err))
        return false;
    if (!read_ahead(f, err))
        return false;
    *got += more;
    if (f->ahead_len == 0) {
        finish_file(t, f);
        memmove(&t->active[place], &t->active[place + 1],
                (--t->active_count - place) * sizeof(trace_file *));
    }
    return true;
}

/* Turns the files' times into the trace's. */
static void set_clock(trace *t, request *batch, size_t count)
{
    trace_summary *summary = &t->summary;
    const double rate = t->settings->rate;
    uint64_t now_ms = summary->duration_ms;
    for (size_t i = 0; i < count; i++) {
        if (rate > 0) {
            now_ms = (uint64_t)(1000 * (double)(int64_t)(summary->requests + i) / rate);
        } else if (summary->has_clock) {
            const uint64_t gap_ms = batch[i].time_ms - t->origin_ms + t->origin_elapsed_ms - now_ms;
            if (gap_ms > t->diagnostics.longest_gap_ms)
                t->diagnostics.longest_gap_ms = gap_ms;
            now_ms += gap_ms;
        }
        batch[i].time_ms = now_ms;
    }
    summary->duration_ms = now_ms;
    summary->requests += count;
}

static void summarise(trace *t)
{
    diagnostics so_far = t->diagnostics;
    for (size_t i = 0; i < t->active_count; i++)
        diagnostics_add(&so_far, t->active[i]->source, t->active[i]->start_ms);
    diagnostics_summarise(&so_far, &t->summary);
}

bool trace_read(trace *t, request *batch, size_t room, size_t *got, cd_error *err)
{
    for (*got = 0; *got < room && (t->active_count > 0 || t->started < t->count);) {
        const size_t place = earliest(t);
        if (t->active_count == 0 ||
            (t->summary.merged && t->started < t->count &&
             t->files[t->started].start_ms < next_time_ms(t->active[place]))) {
            if (!start_next_file(t, err))
                return false;
            continue;
        }
        size_t count;
        if (!read_file(t, place, batch + *got, room - *got, &count, err))
            return false;
        set_clock(t, batch + *got, count);
        *got += count;
    }
    summarise(t);
    return true;
}

static double file_progress(const trace_file *f)
{
    return f->source->reader.file ? lines_progress(f->source->reader.file) : 1;
}

double trace_progress(const trace *t)
{
    if (t->unknown_length)
        return t->count == 1 && t->active_count == 1 ? file_progress(t->active[0]) : -1;
    double done = t->weight_done;
    for (size_t i = 0; i < t->active_count; i++)
        done += t->active[i]->weight * file_progress(t->active[i]);
    return done < t->weight ? done / t->weight : 1;
}

const trace_summary *trace_summarise(const trace *t)
{
    return &t->summary;
}
