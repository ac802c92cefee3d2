#include "plugin/nginx/cache/eraser.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <unistd.h>

#include "cabdigest/buf.h"
#include "cabdigest/error.h"
#include "digest/util/log.h"

enum { BATCH_STEPS = 256, FULL_STEPS = 4 * BATCH_STEPS, RETRY_MS = 1000 };

typedef struct step {
    uint64_t mark; /* or 0 for a file */
    char *path;
    size_t cache;
    cd_key name;
    int error;
} step;

struct nginx_eraser {
    uv_loop_t *loop;
    nginx_eraser_owner owner;
    cd_buf queue; /* steps, the running ones included */
    bool is_busy;
    bool is_freed;
    cd_error failure;
    uint64_t retry_ms;
    log_limit failure_log;

    /* The thread has these to itself while a batch runs. */
    uv_work_t work;
    size_t count;
    step batch[BATCH_STEPS];
};

nginx_eraser *nginx_eraser_new(uv_loop_t *loop, nginx_eraser_owner owner)
{
    nginx_eraser *e = calloc(1, sizeof *e);
    if (!e)
        return NULL;
    e->loop = loop;
    e->owner = owner;
    e->work.data = e;
    return e;
}

void nginx_eraser_free(nginx_eraser *e)
{
    if (!e)
        return;
    e->is_freed = true;
    if (e->is_busy)
        return;
    for (size_t at = 0; at < e->queue.len; at += sizeof(step))
        free(((step *)(void *)(e->queue.data + at))->path);
    cd_buf_free(&e->queue);
    free(e);
}

static bool push(nginx_eraser *e, const step *s)
{
    e->queue.failed = false; /* there may be memory by now */
    cd_buf_put(&e->queue, s, sizeof *s);
    return !e->queue.failed;
}

bool nginx_eraser_queue(nginx_eraser *e, size_t cache, const cd_key *name, const char *path)
{
    const step file = {.path = strdup(path), .cache = cache, .name = *name};
    if (!file.path)
        return false;
    if (push(e, &file))
        return true;
    free(file.path);
    return false;
}

bool nginx_eraser_mark(nginx_eraser *e, uint64_t mark)
{
    return push(e, &(step){.mark = mark});
}

bool nginx_eraser_is_full(const nginx_eraser *e)
{
    return e->queue.len / sizeof(step) >= FULL_STEPS;
}

const char *nginx_eraser_error(const nginx_eraser *e)
{
    return e->failure.code == CD_OK ? NULL : e->failure.text;
}

static bool has_failed(const step *s)
{
    return s->error != 0 && s->error != ENOENT && s->error != ENOTDIR;
}

/* On the thread. */
static void run_batch(uv_work_t *work)
{
    nginx_eraser *e = work->data;
    for (step *s = e->batch; s < e->batch + e->count; s++) {
        if (s->mark != 0)
            continue;
        if (unlink(s->path) != 0)
            s->error = errno;
        if (has_failed(s))
            return;
    }
}

static void note_failure(nginx_eraser *e, const step *s)
{
    cd_error_set(&e->failure, CD_IO, "cannot delete %s: %s", s->path, strerror(s->error));
    e->retry_ms = uv_now(e->loop) + RETRY_MS;
    log_limited(&e->failure_log, LOG_LEVEL_ERROR,
                "%s; purges wait for that, and `digestctl doctor` has the fix", e->failure.text);
}

static void end_batch(uv_work_t *work, int status)
{
    (void)status;
    nginx_eraser *e = work->data;
    e->is_busy = false;
    if (e->is_freed) {
        nginx_eraser_free(e);
        return;
    }
    uint64_t mark = 0;
    size_t done = 0;
    for (; done < e->count && !has_failed(&e->batch[done]); done++) {
        const step *s = &e->batch[done];
        mark = MAX(mark, s->mark);
        if (s->error)
            e->owner.absent(e->owner.context, s->cache, &s->name);
        free(s->path);
    }
    e->failure.code = CD_OK;
    if (done < e->count)
        note_failure(e, &e->batch[done]);
    cd_buf_consume(&e->queue, done * sizeof(step));
    if (mark != 0)
        e->owner.reached(e->owner.context, mark);
    nginx_eraser_run(e);
}

void nginx_eraser_run(nginx_eraser *e)
{
    if (e->is_busy || e->queue.len == 0 || uv_now(e->loop) < e->retry_ms)
        return;
    e->count = MIN(e->queue.len / sizeof(step), (size_t)BATCH_STEPS);
    memcpy(e->batch, e->queue.data, e->count * sizeof(step));
    e->is_busy = true;
    uv_queue_work(e->loop, &e->work, run_batch, end_batch); /* fails only without work */
}
