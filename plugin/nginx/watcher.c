#include "plugin/nginx/watcher.h"

#include <dirent.h>
#include <errno.h>
#include <stdalign.h>
#include <stdlib.h>
#include <sys/inotify.h>
#include <sys/stat.h>
#include <unistd.h>

#include "digest/util/clock.h"
#include "digest/util/log.h"

enum { SLICE_NS = 1000000, EVENT_BYTES = 1024, CHECK_S = 1, UNWATCHED_SCAN_S = 30 };

/* nginx renames a finished file into place, and rewrites its header when it revalidates. */
#define WATCHED (IN_MOVED_TO | IN_CLOSE_WRITE | IN_DELETE | IN_MOVED_FROM | IN_CREATE | IN_ONLYDIR)

/* A directory below the cache's, as in "/c/29", or "" for that one. */
typedef struct subdir {
    char text[NGINX_MAX_LEVELS * 3 + 1];
} subdir;

struct nginx_watcher {
    const char *root;
    nginx_index *index;
    int fd;
    json_t *watches; /* each subdir, by the number of its watch */

    cd_buf pending; /* subdirs to list */
    DIR *listing;
    subdir listed;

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

nginx_watcher *nginx_watcher_new(const char *dir, nginx_index *index, cd_error *err)
{
    nginx_watcher *w = malloc(sizeof *w);
    if (!w) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    *w = (nginx_watcher){dir, index, .watches = json_object(), .scan_wanted = true};
    w->fd = inotify_init1(IN_NONBLOCK | IN_CLOEXEC);
    if (w->fd >= 0)
        return w;
    cd_error_set(err, CD_IO, "cannot watch %s: %s; raise fs.inotify.max_user_instances", dir,
                 strerror(errno));
    nginx_watcher_free(w);
    return NULL;
}

void nginx_watcher_free(nginx_watcher *w)
{
    if (!w)
        return;
    if (w->fd >= 0)
        close(w->fd);
    if (w->listing)
        closedir(w->listing);
    json_decref(w->watches);
    cd_buf_free(&w->pending);
    free(w);
}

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

/* A directory of one of nginx's levels is named by one or two hexadecimal digits. */
static bool is_level(const char *name)
{
    const size_t len = strspn(name, "0123456789abcdef");
    return len > 0 && len <= 2 && !name[len];
}

static void take_entry(nginx_watcher *w, const char *dir, const char *name)
{
    cd_key key;
    subdir below;
    if (cd_key_from_hex(name, strlen(name), &key)) {
        nginx_path path;
        snprintf(path.text, sizeof path.text, "%s%s/%.32s", w->root, dir, name);
        nginx_index_read(w->index, path.text, &key);
    } else if (is_level(name)) {
        const int len = snprintf(below.text, sizeof below.text, "%s/%.2s", dir, name);
        if ((size_t)len < sizeof below.text)
            cd_buf_put(&w->pending, &below, sizeof below);
    }
}

/* Scanning. */

/* The watch comes first, so that a file which arrives meanwhile is seen twice rather than never. */
static void open_next(nginx_watcher *w)
{
    w->pending.len -= sizeof w->listed;
    memcpy(&w->listed, w->pending.data + w->pending.len, sizeof w->listed);
    nginx_path path;
    snprintf(path.text, sizeof path.text, "%s%s", w->root, w->listed.text);

    const int watch = inotify_add_watch(w->fd, path.text, WATCHED);
    if (watch >= 0) {
        json_object_set_new(w->watches, id_of(watch).text, json_string(w->listed.text));
    } else if (errno == ENOSPC || errno == ENOMEM) {
        w->metrics.watch_error = errno;
        log_limited(&w->watch_log, LOG_LEVEL_WARNING,
                    "cannot watch all of %s, so it is scanned every %d s; raise "
                    "fs.inotify.max_user_watches",
                    w->root, UNWATCHED_SCAN_S);
    }
    w->listing = opendir(path.text);
    if (w->listing || (*w->listed.text && (errno == ENOENT || errno == ENOTDIR)))
        return;
    w->metrics.read_error = errno;
    if (errno == ENOENT)
        log_say(LOG_LEVEL_INFO, "%s does not exist; waiting for it", path.text);
    else
        log_limited(&w->read_log, LOG_LEVEL_WARNING,
                    "cannot read %s: %s; run peerd as the user of nginx's workers", path.text,
                    strerror(errno));
}

static struct stat root_now(const nginx_watcher *w)
{
    struct stat info;
    return stat(w->root, &info) == 0 ? info : (struct stat){0};
}

static void begin_scan(nginx_watcher *w)
{
    w->scanning = true;
    w->scan_wanted = false;
    w->scanned_root = root_now(w);
    w->metrics.read_error = w->metrics.watch_error = 0;
    cd_buf_clear(&w->pending);
    cd_buf_put(&w->pending, &(subdir){""}, sizeof(subdir));
    nginx_index_begin_scan(w->index);
}

/* A scan runs to its end before the next begins, or a busy cache might never see one end. */
static bool scan_step(nginx_watcher *w)
{
    if (w->listing) {
        const struct dirent *entry = readdir(w->listing);
        if (entry) {
            take_entry(w, w->listed.text, entry->d_name);
        } else {
            closedir(w->listing);
            w->listing = NULL;
        }
    } else if (w->pending.len > 0) {
        open_next(w);
    } else if (w->scanning) {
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
        w->metrics.watch_error || w->pending.failed || (error && error != ENOENT);
    w->scan_wanted |= root.st_ino != was->st_ino || root.st_dev != was->st_dev ||
                      root.st_uid != was->st_uid || root.st_mode != was->st_mode ||
                      (is_unwatched && now_s >= w->scanned_s + UNWATCHED_SCAN_S);
}

/* Events. */

static void take_event(nginx_watcher *w, const struct inotify_event *event)
{
    if (event->mask & IN_Q_OVERFLOW) {
        w->metrics.overflows++;
        w->scan_wanted = true;
        log_limited(&w->overflow_log, LOG_LEVEL_WARNING,
                    "%s changed faster than peerd could follow, so it is scanned again; if this "
                    "recurs, raise fs.inotify.max_queued_events",
                    w->root);
        return;
    }
    const watch_id id = id_of(event->wd);
    const char *dir = json_string_value(json_object_get(w->watches, id.text));
    cd_key name;
    if (!dir)
        return;
    if (event->mask & IN_IGNORED) {
        w->scan_wanted |= !*dir;
        json_object_del(w->watches, id.text);
    } else if (event->len == 0) {
        w->scan_wanted = true; /* unmounted */
    } else if (event->mask & IN_ISDIR) {
        if (event->mask & IN_MOVED_FROM)
            w->scan_wanted |= is_level(event->name);
        else if (!(event->mask & IN_DELETE))
            take_entry(w, dir, event->name);
    } else if (!(event->mask & IN_CREATE) &&
               cd_key_from_hex(event->name, strlen(event->name), &name)) {
        if (event->mask & (IN_DELETE | IN_MOVED_FROM))
            nginx_index_deleted(w->index, &name);
        /* Read even after a deletion, which may be in a directory that was moved away. */
        take_entry(w, dir, event->name);
    }
}

static bool event_step(nginx_watcher *w)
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

static bool run_slice(nginx_watcher *w, bool (*step)(nginx_watcher *))
{
    const uint64_t end_ns = clock_now_ns() + SLICE_NS;
    while (step(w))
        if (clock_now_ns() >= end_ns)
            return true;
    return false;
}

bool nginx_watcher_poll(nginx_watcher *w)
{
    const bool more_events = run_slice(w, event_step);
    check_root(w);
    const bool more_scan = run_slice(w, scan_step);
    return more_events || more_scan;
}

void nginx_watcher_catch_up(nginx_watcher *w)
{
    run_slice(w, event_step);
}
