#include "digest/replay/sim/pipeline.h"

#include "digest/core/assert.h"
#include <pthread.h>
#include <stdlib.h>

typedef struct stage {
    stage_step *step;
    void *self;
    size_t parent;
    uint64_t done; /* batches */
    bool busy;
} stage;

typedef struct scheduler {
    stage *stages;
    size_t count;
    const bool *exhausted; /* read only by the thread that has the root */

    pthread_mutex_t lock; /* guards the rest, and each stage's `done` and `busy` */
    pthread_cond_t changed;
    uint64_t slowest; /* the least `done` */
    bool root_ended;
    bool failed;
    cd_error *err;
} scheduler;

size_t pipeline_add(pipeline *p, size_t parent, stage_step *step, void *self)
{
    const size_t number = p->stages.len / sizeof(stage);
    cd_buf_put(&p->stages, &(stage){.step = step, .self = self, .parent = parent}, sizeof(stage));
    return number;
}

void pipeline_free(pipeline *p)
{
    cd_buf_free(&p->stages);
}

static bool is_ready(const scheduler *c, const stage *s)
{
    if (s == &c->stages[PIPELINE_ROOT])
        return !s->busy && !c->root_ended && s->done < c->slowest + PIPELINE_SLOTS;
    return !s->busy && s->done < c->stages[s->parent].done;
}

/* A thread keeps to its last stage while it can, since that stage's data is in its core's cache. */
static stage *choose(const scheduler *c, stage *last)
{
    if (last && is_ready(c, last))
        return last;
    stage *chosen = NULL;
    for (stage *s = c->stages; s < c->stages + c->count; s++)
        if (is_ready(c, s) && (!chosen || s->done < chosen->done))
            chosen = s;
    return chosen;
}

/* Called with the lock held. Releases it while the step runs. */
static void take_step(scheduler *c, stage *s)
{
    cd_error err;
    CD_ASSERT(!s->busy && s->done < c->slowest + PIPELINE_SLOTS);
    s->busy = true;
    pthread_mutex_unlock(&c->lock);
    const bool ok = s->step(s->self, (unsigned)(s->done % PIPELINE_SLOTS), &err);
    pthread_mutex_lock(&c->lock);
    s->busy = false;
    s->done++;
    if (s == &c->stages[PIPELINE_ROOT])
        c->root_ended = *c->exhausted;
    if (!ok && !c->failed) {
        c->failed = true;
        *c->err = err;
    }
    c->slowest = s->done;
    for (size_t i = 0; i < c->count; i++)
        if (c->stages[i].done < c->slowest)
            c->slowest = c->stages[i].done;
    pthread_cond_broadcast(&c->changed);
}

static void *work(void *context)
{
    scheduler *c = context;
    stage *s = NULL;
    pthread_mutex_lock(&c->lock);
    while (!c->failed && !(c->root_ended && c->slowest == c->stages[PIPELINE_ROOT].done)) {
        s = choose(c, s);
        if (s)
            take_step(c, s);
        else
            pthread_cond_wait(&c->changed, &c->lock);
    }
    pthread_mutex_unlock(&c->lock);
    return NULL;
}

bool pipeline_run(pipeline *p, const bool *exhausted, size_t threads, cd_error *err)
{
    scheduler c = {.stages = (stage *)(void *)p->stages.data,
                   .count = p->stages.len / sizeof(stage),
                   .exhausted = exhausted,
                   .lock = PTHREAD_MUTEX_INITIALIZER,
                   .changed = PTHREAD_COND_INITIALIZER,
                   .err = err};
    if (p->stages.failed)
        return CD_FAIL_MEMORY(err);
    pthread_t *workers = calloc(c.count, sizeof *workers);
    if (!workers)
        return CD_FAIL_MEMORY(err);
    size_t started = 0;
    for (; started + 1 < threads && started + 1 < c.count; started++)
        if (pthread_create(&workers[started], NULL, work, &c) != 0)
            break; /* fewer threads only make it slower */
    work(&c);
    while (started > 0)
        pthread_join(workers[--started], NULL);
    free(workers);
    return !c.failed;
}
