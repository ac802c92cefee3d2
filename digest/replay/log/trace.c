#include "digest/replay/log/trace.h"

#include <stdlib.h>
#include <sys/stat.h>

#include "digest/replay/log/remarks.h"

enum { AHEAD_REQUESTS = 64 };

/* Times before 1973 are counted from the start of a file, and say nothing about other files. */
#define FIRST_DATE_MS UINT64_C(100000000000)

/* One file. It is open only while it is played, since a week of logs can be thousands of files. */
typedef struct part {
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
} part;

struct trace {
    const trace_settings *settings;
    part *parts; /* those that have requests, in the order in which they start */
    size_t count;
    size_t started;
    part **playing; /* in the same order */
    size_t playing_count;
    double weight;
    double weight_done;
    bool unknown_length;

    uint64_t origin_ms; /* the files' time that stands for `origin_elapsed_ms` */
    uint64_t origin_elapsed_ms;
    remarks remarks; /* on the files that are done */
    trace_summary summary;
};

static void close_part(part *p)
{
    source_close(p->source);
    free(p->ahead);
    p->source = NULL;
    p->ahead = NULL;
}

static bool read_ahead(part *p, cd_error *err)
{
    p->ahead_used = 0;
    return source_read(p->source, p->ahead, AHEAD_REQUESTS, &p->ahead_len, err);
}

static bool open_part(const trace *t, part *p, cd_error *err)
{
    if (!(p->ahead = malloc(AHEAD_REQUESTS * sizeof *p->ahead)))
        return CD_FAIL_MEMORY(err);
    p->source = source_open(p->path, p->index, t->settings, err);
    return p->source && read_ahead(p, err);
}

static void finish_part(trace *t, part *p)
{
    remarks_add(&t->remarks, lines_name_of(p->path), p->source, p->start_ms);
    t->weight_done += p->weight;
    close_part(p);
}

/* Learns what a file has and when it starts. One that has no request is done with. */
static bool survey(trace *t, const char *path, uint16_t index, bool alone, cd_error *err)
{
    struct stat info;
    part *p = &t->parts[t->count++];
    *p = (part){.path = path, .index = index};
    p->can_reopen = strcmp(path, "-") != 0 && stat(path, &info) == 0 && S_ISREG(info.st_mode);
    p->weight = p->can_reopen ? (double)info.st_size : 0;
    t->weight += p->weight;
    if (!open_part(t, p, err))
        return false;
    p->traits = *source_traits(p->source);
    if (p->ahead_len == 0) {
        finish_part(t, p);
        t->count--;
        return true;
    }
    p->start_ms = p->ahead[0].time_ms;
    t->unknown_length |= !p->can_reopen;
    if (p->can_reopen && !alone)
        close_part(p);
    return true;
}

/* Of files that start at the same time, access.log.2 is older than access.log.1 and access.log. */
static int compare_starts(const void *left, const void *right)
{
    const part *a = left;
    const part *b = right;
    if (a->start_ms != b->start_ms)
        return a->start_ms < b->start_ms ? -1 : 1;
    const int by_name = a->traits.has_times ? strverscmp(b->path, a->path) : 0;
    return by_name ? by_name : (a->index > b->index) - (a->index < b->index);
}

static bool plan(trace *t, cd_error *err)
{
    trace_summary *summary = &t->summary;
    const char *order = t->settings->order ? t->settings->order : "auto";
    const part *untimed = NULL;
    size_t timed = 0;
    bool dated_logs = true;
    summary->format_name = t->parts[0].traits.format->name;
    summary->has_sizes = summary->has_clients = true;
    for (const part *p = t->parts; p < t->parts + t->count; p++) {
        if (p->traits.format != t->parts[0].traits.format)
            summary->format_name = "mixed";
        summary->has_sizes &= p->traits.has_sizes;
        summary->has_clients &= p->traits.has_clients;
        dated_logs &= p->traits.format->is_log && p->start_ms >= FIRST_DATE_MS;
        timed += p->traits.has_times;
        untimed = p->traits.has_times ? untimed : p;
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
        qsort(t->parts, t->count, sizeof *t->parts, compare_starts);
    return true;
}

static bool prepare(trace *t, char *const *paths, size_t count, cd_error *err)
{
    if (count > UINT16_MAX)
        return CD_FAIL(err, CD_TOO_LARGE, "more than %d files; join some with cat", UINT16_MAX);
    t->parts = calloc(count + 1, sizeof *t->parts);
    t->playing = calloc(count + 1, sizeof(part *));
    if (!t->parts || !t->playing)
        return CD_FAIL_MEMORY(err);
    for (size_t i = 0, pipes = 0; i < count; i++) {
        if (strcmp(paths[i], "-") == 0 && pipes++ > 0)
            return CD_FAIL(err, CD_INVALID, "standard input can be read only once; give - once");
        if (!survey(t, paths[i], (uint16_t)i, count == 1, err))
            return false;
    }
    if (t->count == 0)
        return remarks_refuse(&t->remarks, count == 1 ? lines_name_of(paths[0]) : "the files", err);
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
        close_part(&t->parts[i]);
    free(t->parts);
    free(t->playing);
    free(t);
}

static uint64_t next_time_ms(const part *p)
{
    return p->ahead[p->ahead_used].time_ms;
}

static bool start_next_part(trace *t, cd_error *err)
{
    part *p = &t->parts[t->started++];
    if (!p->source && !open_part(t, p, err))
        return false;
    if (p->ahead_len == 0 || next_time_ms(p) != p->start_ms)
        return CD_FAIL(err, CD_IO,
                       "%s changed while it waited its turn; replay a copy of logs that rotate",
                       p->path);
    if (t->started == 1 || !t->summary.merged) {
        t->origin_ms = p->start_ms;
        t->origin_elapsed_ms = t->summary.duration_ms;
    }
    t->playing[t->playing_count++] = p;
    return true;
}

/* The place in `playing` of the earliest next request. On a tie, the file that started first. */
static size_t earliest(const trace *t)
{
    size_t best = 0;
    for (size_t i = 1; i < t->playing_count; i++)
        if (next_time_ms(t->playing[i]) < next_time_ms(t->playing[best]))
            best = i;
    return best;
}

/* Plays on from one file. `*got` may be 0. */
static bool play(trace *t, size_t place, request *batch, size_t room, size_t *got, cd_error *err)
{
    part *p = t->playing[place];
    const bool alone = t->playing_count == 1 && (!t->summary.merged || t->started == t->count);
    const size_t waiting = p->ahead_len - p->ahead_used;
    *got = !alone ? 1 : waiting < room ? waiting : room;
    memcpy(batch, p->ahead + p->ahead_used, *got * sizeof *batch);
    p->ahead_used += *got;
    if (p->ahead_used < p->ahead_len)
        return true;

    size_t more = 0;
    if ((alone && !source_read(p->source, batch + *got, room - *got, &more, err)) ||
        !read_ahead(p, err))
        return false;
    *got += more;
    if (p->ahead_len == 0) {
        finish_part(t, p);
        memmove(&t->playing[place], &t->playing[place + 1],
                (--t->playing_count - place) * sizeof(part *));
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
            if (gap_ms > t->remarks.longest_gap_ms)
                t->remarks.longest_gap_ms = gap_ms;
            now_ms += gap_ms;
        }
        batch[i].time_ms = now_ms;
    }
    summary->duration_ms = now_ms;
    summary->requests += count;
}

static void summarise(trace *t)
{
    remarks so_far = t->remarks;
    for (size_t i = 0; i < t->playing_count; i++) {
        const part *p = t->playing[i];
        remarks_add(&so_far, lines_name_of(p->path), p->source, p->start_ms);
    }
    remarks_summarise(&so_far, &t->summary);
}

bool trace_read(trace *t, request *batch, size_t room, size_t *got, cd_error *err)
{
    for (*got = 0; *got < room && (t->playing_count > 0 || t->started < t->count);) {
        const size_t place = earliest(t);
        if (t->playing_count == 0 ||
            (t->summary.merged && t->started < t->count &&
             t->parts[t->started].start_ms < next_time_ms(t->playing[place]))) {
            if (!start_next_part(t, err))
                return false;
            continue;
        }
        size_t count;
        if (!play(t, place, batch + *got, room - *got, &count, err))
            return false;
        set_clock(t, batch + *got, count);
        *got += count;
    }
    summarise(t);
    return true;
}

double trace_progress(const trace *t)
{
    if (t->unknown_length)
        return t->count == 1 && t->playing_count == 1 ? source_progress(t->playing[0]->source) : -1;
    double done = t->weight_done;
    for (size_t i = 0; i < t->playing_count; i++)
        done += t->playing[i]->weight * source_progress(t->playing[i]->source);
    return done < t->weight ? done / t->weight : 1;
}

const trace_summary *trace_summarise(const trace *t)
{
    return &t->summary;
}
