#include "plugin/nginx/cache/watcher.h"

#include <errno.h>
#include <limits.h>
#include <stdalign.h>
#include <stdlib.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "digest/util/clock.h"
#include "digest/util/log.h"

enum { SLICE_NS = 1000000, EVENT_BYTES = 1024, CHECK_S = 1, UNWATCHED_SCAN_S = 30 };

/* Beyond this many unread changes, events are left to the kernel's queue, which may overflow. */
enum { MAX_CHANGES = 1 << 16 };

/* nginx renames a finished file into place, and rewrites its header when it revalidates. */
#define NAME_EVENTS (IN_MOVED_TO | IN_DELETE | IN_MOVED_FROM | IN_CREATE | IN_ONLYDIR)
#define REWRITE_EVENTS IN_CLOSE_WRITE

struct nginx_watcher {
    uv_loop_t *loop; /* NULL during the first scan, which nothing waits behind */
    const nginx_zone *zone;
    nginx_index *index;
    nginx_reader *reader;
    int fd;
    uint32_t event_mask;
    uv_poll_t *events; /* a purge is dated when its event is read, so that must be soon */
    json_t *watches;   /* each nginx_subdir, by the number of its watch */

    cd_buf changes; /* jobs for events, in order */
    size_t changes_taken_bytes;
    uint64_t changes_queued; /* ever, as are the next two */
    uint64_t changes_started;
    uint64_t changes_read;
    cd_buf found;          /* jobs for what was listed, in any order */
    bool is_reading_found; /* the running batch has some of those */

    bool scanning;
    bool scan_wanted;
    struct stat scanned_root; /* zeros if there was none */
    uint64_t scanned_s;
    uint64_t checked_s;

    nginx_watcher_metrics metrics;
    log_limit read_log;
    log_limit watch_log;
    log_limit overflow_log;
};

const nginx_watcher_metrics *nginx_watcher_get_metrics(const nginx_watcher *w)
{
    return &w->metrics;
}

typedef struct watch_id {
    char text[sizeof "-2147483648"];
} watch_id;

static watch_id id_of(int watch)
{
    watch_id id;
    snprintf(id.text, sizeof id.text, "%d", watch);
    return id;
}

/* Jobs. */

static size_t count_changes(const nginx_watcher *w)
{
    return (w->changes.len - w->changes_taken_bytes) / sizeof(nginx_job);
}

static void queue_change(nginx_watcher *w, const nginx_job *job)
{
    w->changes.failed = false; /* there may be memory by now */
    cd_buf_put(&w->changes, job, sizeof *job);
    w->scan_wanted |= w->changes.failed;
    w->changes_queued += !w->changes.failed;
}

static size_t take_changes(nginx_watcher *w, nginx_job *jobs, size_t room)
{
    const size_t count = count_changes(w) < room ? count_changes(w) : room;
    if (count == 0)
        return 0;
    memcpy(jobs, w->changes.data + w->changes_taken_bytes, count * sizeof *jobs);
    w->changes_taken_bytes += count * sizeof *jobs;
    w->changes_started += count;
    if (w->changes_taken_bytes >= w->changes.len / 2) {
        cd_buf_consume(&w->changes, w->changes_taken_bytes);
        w->changes_taken_bytes = 0;
    }
    return count;
}

static void add_watch(nginx_watcher *w, const nginx_subdir *dir)
{
    nginx_path path;
    snprintf(path.text, sizeof path.text, "%s%s", w->zone->dir, dir->text);
    const int watch = inotify_add_watch(w->fd, path.text, w->event_mask);
    if (watch >= 0) {
        json_object_set_new(w->watches, id_of(watch).text, json_string(dir->text));
    } else if (errno == ENOSPC || errno == ENOMEM) {
        w->metrics.watch_error = errno;
        log_limited(&w->watch_log, LOG_LEVEL_WARNING,
                    "cannot watch all of %s, so it is scanned every %d s; raise "
                    "fs.inotify.max_user_watches",
                    w->zone->dir, UNWATCHED_SCAN_S);
    }
}

/* A scan gets half of each batch, so that it ends however busy the cache is. */
static void start_batch(nginx_watcher *w)
{
    if (nginx_reader_is_busy(w->reader))
        return;
    nginx_job jobs[NGINX_BATCH_JOBS];
    size_t count = take_changes(w, jobs, w->found.len ? NGINX_BATCH_JOBS / 2 : NGINX_BATCH_JOBS);
    w->is_reading_found = w->found.len > 0;
    for (; count < NGINX_BATCH_JOBS && w->found.len > 0; count++) {
        w->found.len -= sizeof *jobs;
        memcpy(&jobs[count], w->found.data + w->found.len, sizeof *jobs);
    }
    /* The watch comes first, so that a file which arrives meanwhile is seen twice, not never. */
    for (size_t i = 0; i < count; i++)
        if (jobs[i].kind == NGINX_LIST_DIRECTORY)
            add_watch(w, &jobs[i].dir);
    if (count > 0)
        nginx_reader_start(w->reader, w->loop, jobs, count);
}

static void take_listing(nginx_watcher *w, const nginx_result *listing)
{
    const int error = listing->error;
    if (listing->entries.len > 0)
        cd_buf_put(&w->found, listing->entries.data, listing->entries.len);
    if (!error || (*listing->job.dir.text && (error == ENOENT || error == ENOTDIR)))
        return;
    w->metrics.read_error = error;
    if (error == ENOENT)
        log_say(LOG_LEVEL_INFO, "%s does not exist; waiting for it", listing->path.text);
    else
        log_limited(&w->read_log, LOG_LEVEL_WARNING,
                    "cannot read %s: %s; run peerd as the user of nginx's workers",
                    listing->path.text, strerror(error));
}

static void on_batch(void *context, const nginx_result *results, size_t count)
{
    nginx_watcher *w = context;
    for (size_t i = 0; i < count; i++) {
        if (results[i].job.kind == NGINX_LIST_DIRECTORY)
            take_listing(w, &results[i]);
        else if (results[i].job.kind == NGINX_NOTE_BYPASS)
            nginx_index_bypassed(w->index, &results[i].job.name);
        else if (results[i].job.kind == NGINX_READ_DELETED && results[i].error == ENOENT)
            nginx_index_confirm_deleted(w->index, &results[i].job.name);
        else
            nginx_index_take_file(w->index, &results[i]);
    }
    w->is_reading_found = false;
    w->changes_read = w->changes_started;
    if (w->loop)
        start_batch(w);
}

/* Scanning. */

static struct stat root_now(const nginx_watcher *w)
{
    struct stat info;
    return stat(w->zone->dir, &info) == 0 ? info : (struct stat){0};
}

static void begin_scan(nginx_watcher *w)
{
    w->scanning = true;
    w->scan_wanted = false;
    w->scanned_root = root_now(w);
    w->metrics.read_error = w->metrics.watch_error = 0;
    cd_buf_clear(&w->found);
    cd_buf_put(&w->found, &(nginx_job){NGINX_LIST_DIRECTORY}, sizeof(nginx_job));
    nginx_index_begin_scan(w->index);
}

/* A scan runs to its end before the next begins, or a busy cache might never see one end. */
static bool scan_step(nginx_watcher *w)
{
    if (w->found.len > 0 || w->is_reading_found)
        return false; /* the reader has work */
    if (w->scanning) {
        w->scanning = !nginx_index_end_scan(w->index);
        w->metrics.scans += !w->scanning;
        w->scanned_s = clock_now_ms() / 1000;
    } else if (w->scan_wanted) {
        begin_scan(w);
    } else {
        return false;
    }
    return true;
}

/* Notices what sends no event: the directory appears, is replaced or becomes readable. */
static void check_root(nginx_watcher *w)
{
    const uint64_t now_s = clock_now_ms() / 1000;
    const int error = w->metrics.read_error;
    if (w->scanning || (error != ENOENT && now_s < w->checked_s + CHECK_S))
        return;
    w->checked_s = now_s;
    const struct stat root = root_now(w);
    const struct stat *was = &w->scanned_root;
    const bool is_unwatched =
        w->metrics.watch_error || w->found.failed || (error && error != ENOENT);
    w->scan_wanted |= root.st_ino != was->st_ino || root.st_dev != was->st_dev ||
                      root.st_uid != was->st_uid || root.st_mode != was->st_mode ||
                      (is_unwatched && now_s >= w->scanned_s + UNWATCHED_SCAN_S);
}

/* Events. */

static void take_directory_event(nginx_watcher *w, uint32_t mask, const nginx_job *job)
{
    if (mask & IN_MOVED_FROM)
        w->scan_wanted = true;
    else if (mask & IN_DELETE)
        nginx_index_directory_deleted(w->index);
    else
        queue_change(w, job);
}

static void take_file_event(nginx_watcher *w, uint32_t mask, nginx_job *job)
{
    if (mask & (IN_DELETE | IN_MOVED_FROM)) {
        nginx_index_deleted(w->index, &job->name);
        job->kind = NGINX_READ_DELETED;
    } else if (mask & IN_MOVED_TO) {
        nginx_index_replaced(w->index, &job->name);
        job->kind = NGINX_READ_REPLACED;
    } else {
        job->kind = NGINX_READ_REWRITTEN;
    }
    if (!(mask & IN_CREATE))
        queue_change(w, job);
}

static void take_event(nginx_watcher *w, const struct inotify_event *event)
{
    if (event->mask & IN_Q_OVERFLOW) {
        w->metrics.overflows++;
        w->scan_wanted = true;
        log_limited(&w->overflow_log, LOG_LEVEL_WARNING,
                    "%s changed faster than peerd could follow, so it is scanned again; if this "
                    "recurs, raise fs.inotify.max_queued_events",
                    w->zone->dir);
        return;
    }
    const watch_id id = id_of(event->wd);
    const char *dir = json_string_value(json_object_get(w->watches, id.text));
    if (!dir)
        return;
    nginx_subdir parent;
    snprintf(parent.text, sizeof parent.text, "%s", dir);
    nginx_job job;
    if (event->mask & IN_IGNORED) {
        w->scan_wanted |= !*dir;
        json_object_del(w->watches, id.text);
    } else if (event->len == 0) {
        w->scan_wanted = true; /* unmounted */
    } else if (nginx_job_of_entry(&parent, event->name, &job)) {
        const bool is_directory = event->mask & IN_ISDIR;
        if (is_directory && job.kind == NGINX_LIST_DIRECTORY)
            take_directory_event(w, event->mask, &job);
        else if (!is_directory && job.kind == NGINX_READ_FILE)
            take_file_event(w, event->mask, &job);
    }
}

static bool read_events(nginx_watcher *w)
{
    alignas(struct inotify_event) char bytes[EVENT_BYTES];
    const ssize_t got = read(w->fd, bytes, sizeof bytes);
    for (ssize_t at = 0; at < got;) {
        const struct inotify_event *event = (const void *)(bytes + at);
        take_event(w, event);
        at += (ssize_t)(sizeof *event + event->len);
    }
    return got > 0;
}

static bool event_step(nginx_watcher *w)
{
    return count_changes(w) < MAX_CHANGES && read_events(w);
}

static bool run_slice(nginx_watcher *w, bool (*step)(nginx_watcher *))
{
    const uint64_t end_ns = clock_now_ns() + SLICE_NS;
    while (step(w))
        if (clock_now_ns() >= end_ns)
            return true;
    return false;
}

static void on_events(uv_poll_t *events, int status, int ready)
{
    (void)status, (void)ready;
    nginx_watcher *w = events->data;
    nginx_watcher_catch_up(w);
    if (count_changes(w) >= MAX_CHANGES)
        uv_poll_stop(events); /* until the next nginx_watcher_poll() */
}

bool nginx_watcher_poll(nginx_watcher *w)
{
    if (w->events && !uv_is_active((uv_handle_t *)w->events))
        uv_poll_start(w->events, UV_READABLE, on_events);
    const bool more_events = run_slice(w, event_step);
    check_root(w);
    const bool more_scan = run_slice(w, scan_step);
    start_batch(w);
    nginx_index_poll(w->index);
    return more_events || more_scan;
}

void nginx_watcher_catch_up(nginx_watcher *w)
{
    run_slice(w, event_step);
    start_batch(w);
}

uint64_t nginx_watcher_count_changes(nginx_watcher *w)
{
    int unread_bytes = 0;
    ioctl(w->fd, FIONREAD, &unread_bytes);
    /* A read takes at least this much of what is there now. */
    const int step_bytes = EVENT_BYTES - (int)sizeof(struct inotify_event) - NAME_MAX - 1;
    for (; unread_bytes > 0; unread_bytes -= step_bytes)
        read_events(w);
    start_batch(w);
    return w->changes_queued;
}

bool nginx_watcher_has_read(const nginx_watcher *w, uint64_t changes)
{
    return w->changes_read >= changes && w->found.len == 0 && !w->is_reading_found;
}

bool nginx_watcher_is_idle(const nginx_watcher *w)
{
    return !nginx_reader_is_busy(w->reader) && count_changes(w) == 0 && w->found.len == 0;
}

bool nginx_watcher_is_scanning(const nginx_watcher *w)
{
    return w->scanning || w->scan_wanted;
}

void nginx_watcher_note_bypass(nginx_watcher *w, slice key)
{
    if (count_changes(w) < MAX_CHANGES)
        queue_change(w, &(nginx_job){NGINX_NOTE_BYPASS, .name = nginx_index_name(w->index, key)});
}

void nginx_watcher_ignore_rewrites(nginx_watcher *w)
{
    w->event_mask = NAME_EVENTS;
}

void nginx_watcher_note_rewrite(nginx_watcher *w, const cd_key *name)
{
    nginx_job job = nginx_job_of_file(w->zone, name);
    job.kind = NGINX_READ_REWRITTEN;
    if (count_changes(w) < MAX_CHANGES)
        queue_change(w, &job);
    else
        w->scan_wanted = true;
    start_batch(w);
}

static bool open_watcher(nginx_watcher *w, const nginx_zone *zone, cd_error *err)
{
    w->fd = inotify_init1(IN_NONBLOCK | IN_CLOEXEC);
    if (w->fd < 0)
        return CD_FAIL(err, CD_IO, "cannot watch %s: %s; raise fs.inotify.max_user_instances",
                       zone->dir, strerror(errno));
    w->watches = json_object();
    w->reader = nginx_reader_new(zone, on_batch, w);
    if (!w->watches || !w->reader)
        return CD_FAIL_MEMORY(err);
    return true;
}

/* If this fails, events are read only at each nginx_watcher_poll(). */
static void listen_for_events(nginx_watcher *w)
{
    uv_poll_t *events = malloc(sizeof *events);
    if (!events)
        return;
    if (uv_poll_init(w->loop, events, w->fd) != 0) {
        free(events);
        return;
    }
    events->data = w;
    w->events = events;
}

static void free_handle(uv_handle_t *handle)
{
    free(handle);
}

nginx_watcher *nginx_watcher_begin(uv_loop_t *loop, const nginx_zone *zone, nginx_index *index,
                                   cd_error *err)
{
    nginx_watcher *w = malloc(sizeof *w);
    if (!w) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    *w = (nginx_watcher){.loop = loop,
                         .zone = zone,
                         .index = index,
                         .event_mask = NAME_EVENTS | REWRITE_EVENTS,
                         .scan_wanted = true};
    if (!open_watcher(w, zone, err)) {
        nginx_watcher_free(w);
        return NULL;
    }
    if (loop)
        listen_for_events(w);
    return w;
}

nginx_watcher *nginx_watcher_new(uv_loop_t *loop, const nginx_zone *zone, nginx_index *index,
                                 cd_error *err)
{
    nginx_watcher *w = nginx_watcher_begin(NULL, zone, index, err);
    if (!w)
        return NULL;
    while (w->metrics.scans == 0)
        nginx_watcher_poll(w);
    w->loop = loop;
    listen_for_events(w);
    return w;
}

void nginx_watcher_free(nginx_watcher *w)
{
    if (!w)
        return;
    if (w->events)
        uv_close((uv_handle_t *)w->events, free_handle);
    if (w->fd >= 0)
        close(w->fd);
    nginx_reader_free(w->reader);
    json_decref(w->watches);
    cd_buf_free(&w->changes);
    cd_buf_free(&w->found);
    free(w);
}
