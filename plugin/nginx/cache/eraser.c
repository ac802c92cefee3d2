#include "plugin/nginx/cache/eraser.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/param.h>
#include <unistd.h>

#include "digest/util/clock.h"
#include "digest/util/log.h"
#include "plugin/nginx/cache/cache_file.h"

enum { BATCH_STEPS = 256, FULL_STEPS = 4 * BATCH_STEPS, RETRY_MS = 1000 };

typedef struct queued {
    nginx_erasure erasure;
    const nginx_zone *zone;
} queued;

typedef struct step {
    nginx_erasure erasure;
    int error;
    nginx_path path;
} step;

struct nginx_eraser {
    uv_loop_t *loop;
    nginx_erasure_handler *done; /* NULL once freed, while the last batch ends */
    void *context;
    cd_buf queue; /* the running ones included */
    size_t first; /* those before it are done */
    bool is_busy;
    bool is_cleared; /* since the running batch began */
    cd_error failure;
    uint64_t retry_ms;
    log_limit failure_log;

    /* The thread has these to itself while a batch runs. */
    uv_work_t work;
    size_t count;
    step batch[BATCH_STEPS];
};

nginx_eraser *nginx_eraser_new(uv_loop_t *loop, nginx_erasure_handler *done, void *context)
{
    nginx_eraser *e = calloc(1, sizeof *e);
    if (!e)
        return NULL;
    e->loop = loop;
    e->done = done;
    e->context = context;
    e->work.data = e;
    return e;
}

void nginx_eraser_clear(nginx_eraser *e)
{
    cd_buf_free(&e->queue);
    e->first = 0;
    e->is_cleared = true;
    e->failure.code = CD_OK;
}

void nginx_eraser_free(nginx_eraser *e)
{
    if (!e)
        return;
    e->done = NULL;
    nginx_eraser_clear(e);
    if (!e->is_busy)
        free(e);
}

bool nginx_eraser_queue(nginx_eraser *e, const nginx_zone *zone, nginx_erasure erasure)
{
    e->queue.failed = false; /* there may be memory by now */
    cd_buf_put(&e->queue, &(queued){erasure, zone}, sizeof(queued));
    return !e->queue.failed;
}

static size_t count_queued(const nginx_eraser *e)
{
    return e->queue.len / sizeof(queued) - e->first;
}

bool nginx_eraser_is_full(const nginx_eraser *e)
{
    return count_queued(e) >= FULL_STEPS;
}

const char *nginx_eraser_error(const nginx_eraser *e)
{
    return e->failure.code == CD_OK ? NULL : e->failure.text;
}

static bool has_failed(const step *s)
{
    return s->error != 0 && s->error != ENOENT && s->error != ENOTDIR;
}

/* On the thread. Returns an errno, or 0. */
static int erase(const step *s)
{
    const int fd = open(s->path.text, O_RDWR | O_CLOEXEC | O_NONBLOCK | O_NOFOLLOW);
    int error = fd < 0 ? errno : 0;
    if (s->erasure.action == NGINX_DELETE)
        error = unlink(s->path.text) == 0 ? 0 : errno;
    if (fd < 0)
        return error;
    if (s->erasure.action == NGINX_EXPIRE)
        error = nginx_file_expire(fd, (uint32_t)clock_unix_s());
    else if (!error)
        nginx_file_invalidate(fd);
    close(fd);
    return error;
}

static void run_batch(uv_work_t *work)
{
    nginx_eraser *e = work->data;
    for (step *s = e->batch; s < e->batch + e->count; s++) {
        s->error = s->erasure.action == NGINX_MARK ? 0 : erase(s);
        if (has_failed(s))
            return;
    }
}

static void note_failure(nginx_eraser *e, const step *s)
{
    cd_error_set(&e->failure, CD_IO, "cannot %s %s: %s",
                 s->erasure.action == NGINX_DELETE ? "delete" : "expire", s->path.text,
                 strerror(s->error));
    e->retry_ms = uv_now(e->loop) + RETRY_MS;
    log_limited(&e->failure_log, LOG_LEVEL_ERROR,
                "%s; purges wait for that, and `digestctl doctor` has the fix", e->failure.text);
}

static void report_batch(nginx_eraser *e)
{
    size_t done = 0;
    for (; done < e->count && !has_failed(&e->batch[done]); done++)
        e->done(e->context, &e->batch[done].erasure, e->batch[done].error == 0);
    e->failure.code = CD_OK;
    if (done < e->count)
        note_failure(e, &e->batch[done]);
    e->first += done;
    if (e->first >= count_queued(e)) {
        cd_buf_consume(&e->queue, e->first * sizeof(queued));
        e->first = 0;
    }
}

static void end_batch(uv_work_t *work, int status)
{
    (void)status;
    nginx_eraser *e = work->data;
    if (!e->done) {
        free(e);
        return;
    }
    if (!e->is_cleared)
        report_batch(e);
    e->is_busy = false;
    nginx_eraser_run(e);
}

void nginx_eraser_run(nginx_eraser *e)
{
    if (e->is_busy || count_queued(e) == 0 || uv_now(e->loop) < e->retry_ms)
        return;
    e->count = MIN(count_queued(e), (size_t)BATCH_STEPS);
    const queued *next = (const queued *)(const void *)e->queue.data + e->first;
    for (size_t i = 0; i < e->count; i++) {
        e->batch[i].erasure = next[i].erasure;
        if (next[i].zone)
            e->batch[i].path = nginx_zone_path(next[i].zone, &next[i].erasure.name);
    }
    e->is_busy = true;
    e->is_cleared = false;
    uv_queue_work(e->loop, &e->work, run_batch, end_batch); /* fails only without work */
}
