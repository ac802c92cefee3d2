#include "plugin/nginx/cache/applier.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/queue.h>

#include "digest/util/log.h"
#include "digest/util/moment.h"
#include "plugin/nginx/cache/eraser.h"

enum { MAX_PENDING = 1024, READER_WAIT_MS = 1, SLOW_WORKER_MS = 5000 };

/* Each purge goes through these in turn, and none overtakes another. */
typedef enum stage {
    TO_SELECT,
    AWAITING_WORKERS, /* the files that were known are with the eraser */
    AWAITING_READER,
    ERASING,
} stage;

typedef struct pending {
    STAILQ_ENTRY(pending) next;
    cd_purge purge;
    stage stage;
    uint64_t began_ms;
    uint64_t files_read; /* by the time of its first selection */
    uint64_t removed;
    uint64_t changes[NGINX_MAX_ZONES]; /* that each watcher must have read */
    char text[];
} pending;

struct nginx_applier {
    const plugin_host *host;
    const nginx_cache *caches;
    const size_t *count;
    nginx_eraser *eraser;
    uv_timer_t timer;
    STAILQ_HEAD(, pending) purges;
    size_t pending_count;
    uint64_t seen;
};

void nginx_caches_end_resync(const plugin_host *host, const nginx_cache *caches, size_t count)
{
    bool is_empty = count > 0;
    for (size_t i = 0; i < count; i++) {
        const int error = nginx_watcher_get_metrics(caches[i].watcher)->read_error;
        is_empty &= nginx_index_is_empty(caches[i].index) && (!error || error == ENOENT);
    }
    if (is_empty)
        host->emptied(host->node, moment_now());
    host->end_resync(host->node);
}

/* Selecting files. */

static bool queue_file(nginx_applier *a, nginx_erasure erasure)
{
    const nginx_cache *c = &a->caches[erasure.cache];
    const bool is_deletion = erasure.action == NGINX_DELETE;
    if (is_deletion && nginx_index_is_erasing(c->index, &erasure.name))
        return true;
    if (is_deletion && !nginx_index_begin_erasure(c->index, &erasure.name))
        return false;
    if (nginx_eraser_queue(a->eraser, c->zone, erasure))
        return true;
    if (is_deletion)
        nginx_index_end_erasure(c->index, &erasure.name, false);
    return false;
}

/* False when out of memory. */
static bool queue_covered(nginx_applier *a, const cd_purge *purge)
{
    nginx_erasure erasure = {purge->mode == CD_PURGE_SOFT ? NGINX_EXPIRE : NGINX_DELETE,
                             .purge = purge->number};
    bool ok = true;
    for (; ok && erasure.cache < *a->count; erasure.cache++) {
        cd_buf names = {0};
        nginx_index_list_covered(a->caches[erasure.cache].index, purge, &names);
        ok = !names.failed;
        for (size_t at = 0; ok && at < names.len; at += sizeof(cd_key)) {
            memcpy(&erasure.name, names.data + at, sizeof(cd_key));
            ok = queue_file(a, erasure);
        }
        cd_buf_free(&names);
    }
    return ok;
}

static uint64_t count_files_read(const nginx_applier *a)
{
    uint64_t count = 0;
    for (size_t i = 0; i < *a->count; i++)
        count += nginx_index_get_metrics(a->caches[i].index)->files_read;
    return count;
}

/* Until a cache's first scan has ended, most of its files are unknown. */
static bool knows_files(const nginx_applier *a)
{
    for (size_t i = 0; i < *a->count; i++)
        if (nginx_watcher_get_metrics(a->caches[i].watcher)->scans == 0)
            return false;
    return *a->count > 0;
}

/* The stages. Each returns false if the purge must stay in it. */

static bool select_known(nginx_applier *a, pending *p)
{
    p->files_read = count_files_read(a);
    return queue_covered(a, &p->purge);
}

static bool await_workers(nginx_applier *a, pending *p)
{
    if (p->purge.number > a->seen)
        return false;
    for (size_t i = 0; i < *a->count; i++)
        p->changes[i] = nginx_watcher_count_changes(a->caches[i].watcher);
    return true;
}

static void on_timer(uv_timer_t *timer);

static bool await_reader(nginx_applier *a, pending *p)
{
    for (size_t i = 0; i < *a->count; i++) {
        if (nginx_watcher_is_scanning(a->caches[i].watcher))
            return false;
        if (!nginx_watcher_has_read(a->caches[i].watcher, p->changes[i])) {
            uv_timer_start(&a->timer, on_timer, READER_WAIT_MS, 0);
            return false;
        }
    }
    if (count_files_read(a) != p->files_read && !queue_covered(a, &p->purge))
        return false;
    return nginx_eraser_queue(a->eraser, NULL,
                              (nginx_erasure){NGINX_MARK, .purge = p->purge.number});
}

static void advance(nginx_applier *a)
{
    static bool (*const leave[ERASING])(nginx_applier *, pending *) = {select_known, await_workers,
                                                                       await_reader};
    stage limit = knows_files(a) ? ERASING : TO_SELECT;
    for (pending *p = STAILQ_FIRST(&a->purges); p; p = STAILQ_NEXT(p, next)) {
        while (p->stage < limit && leave[p->stage](a, p))
            p->stage++;
        limit = p->stage;
    }
    nginx_eraser_run(a->eraser);
}

static void on_timer(uv_timer_t *timer)
{
    advance(timer->data);
}

static void advance_soon(nginx_applier *a)
{
    uv_timer_start(&a->timer, on_timer, 0, 0);
}

static void drop_first(nginx_applier *a)
{
    pending *p = STAILQ_FIRST(&a->purges);
    STAILQ_REMOVE_HEAD(&a->purges, next);
    a->pending_count--;
    free(p);
}

static void on_erased(void *context, const nginx_erasure *erasure, bool had_file)
{
    nginx_applier *a = context;
    pending *p = STAILQ_FIRST(&a->purges);
    if (erasure->action == NGINX_MARK) {
        const cd_purge_result result = {CD_PURGE_DONE, p->removed};
        drop_first(a);
        a->host->purge_done(a->host->node, erasure->purge, result);
        return;
    }
    const nginx_cache *c = &a->caches[erasure->cache];
    if (erasure->action == NGINX_DELETE)
        nginx_index_end_erasure(c->index, &erasure->name, had_file);
    else if (had_file)
        nginx_watcher_note_rewrite(c->watcher, &erasure->name);
    while (p && p->purge.number != erasure->purge)
        p = STAILQ_NEXT(p, next);
    if (p)
        p->removed += had_file;
}

/* The interface. */

nginx_applier *nginx_applier_new(const plugin_host *host, const nginx_cache *caches,
                                 const size_t *count)
{
    nginx_applier *a = malloc(sizeof *a);
    if (!a)
        return NULL;
    *a = (nginx_applier){host, caches, count, nginx_eraser_new(host->loop, on_erased, a),
                         .seen = UINT64_MAX};
    if (!a->eraser) {
        free(a);
        return NULL;
    }
    STAILQ_INIT(&a->purges);
    uv_timer_init(host->loop, &a->timer);
    a->timer.data = a;
    return a;
}

static void on_closed(uv_handle_t *timer)
{
    free(timer->data);
}

void nginx_applier_free(nginx_applier *a)
{
    if (!a)
        return;
    nginx_eraser_free(a->eraser);
    while (a->pending_count > 0)
        drop_first(a);
    uv_close((uv_handle_t *)&a->timer, on_closed);
}

void nginx_applier_restart(nginx_applier *a)
{
    nginx_eraser_clear(a->eraser);
    for (pending *p = STAILQ_FIRST(&a->purges); p; p = STAILQ_NEXT(p, next))
        p->stage = TO_SELECT;
}

purge_response nginx_applier_apply(nginx_applier *a, const cd_purge *purge)
{
    if (purge->kind == CD_PURGE_BAN)
        return PURGE_UNSUPPORTED;
    if (a->pending_count == MAX_PENDING || nginx_eraser_is_full(a->eraser) || !knows_files(a))
        return PURGE_BUSY;
    pending *p = malloc(sizeof *p + purge->text.len);
    if (!p)
        return PURGE_BUSY;
    *p = (pending){.purge = *purge, .began_ms = uv_now(a->host->loop)};
    if (purge->text.len > 0)
        memcpy(p->text, purge->text.at, purge->text.len);
    p->purge.text.at = p->text;
    STAILQ_INSERT_TAIL(&a->purges, p, next);
    a->pending_count++;
    advance_soon(a);
    return PURGE_STARTED;
}

void nginx_applier_set_seen(nginx_applier *a, uint64_t number)
{
    a->seen = number;
    advance_soon(a);
}

void nginx_applier_take_covered(void *applier, const nginx_zone *zone, const cd_key *name,
                                cd_cover cover)
{
    nginx_applier *a = applier;
    const pending *p = STAILQ_FIRST(&a->purges);
    while (p && p->stage == ERASING)
        p = STAILQ_NEXT(p, next);
    nginx_erasure erasure = {cover == CD_COVERED_SOFT ? NGINX_EXPIRE : NGINX_DELETE, 0, *name,
                             p ? p->purge.number : 0};
    while (a->caches[erasure.cache].zone != zone)
        erasure.cache++;
    if (!queue_file(a, erasure))
        log_say(LOG_LEVEL_ERROR, "out of memory: a file that a purge covers was not deleted");
    advance_soon(a);
}

void nginx_applier_poll(nginx_applier *a)
{
    advance(a);
}

void nginx_applier_diagnose(const nginx_applier *a, json_t *findings)
{
    const char *error = nginx_eraser_error(a->eraser);
    const pending *p = STAILQ_FIRST(&a->purges);
    if (error)
        plugin_finding(findings, "nginx purges",
                       "run peerd as the user of nginx's workers, and under systemd add the cache "
                       "to its ReadWritePaths",
                       "%s", error);
    else if (p && p->stage == AWAITING_WORKERS &&
             uv_now(a->host->loop) - p->began_ms > SLOW_WORKER_MS)
        plugin_finding(findings, "nginx purges", "find the worker that is stuck, and end it",
                       "they are not confirmed, as one of nginx's workers does not answer");
}
