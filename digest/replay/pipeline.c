#include "digest/replay/pipeline.h"

#include <pthread.h>
#include <stdlib.h>

typedef struct stage {
    stage_step *step;
    void *self;
    size_t parent;
    uint64_t done; /* batches */
    bool busy;
} stage;

typedef struct crew {
    stage *stages;
    size_t count;
    const bool *exhausted; /* read only by the thread that has the root */

    pthread_mutex_t lock; /* guards the rest, and each stage's `done` and `busy` */
    pthread_cond_t changed;
    uint64_t slowest; /* the least `done` */
    bool root_ended;
    bool failed;
    cd_error *err;
} crew;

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

static bool is_ready(const crew *c, const stage *s)
{
    if (s == &c->stages[PIPELINE_ROOT])
        return !s->busy && !c->root_ended && s->done < c->slowest + PIPELINE_SLOTS;
    return !s->busy && s->done < c->stages[s->parent].done;
}

/* A thread keeps to its last stage while it can, since that stage's data is in its core's cache. */
static stage *choose(const crew *c, stage *last)
{
    if (last && is_ready(c, last))
        return last;
    stage *chosen = NULL;
    for (stage *s = c->stages; s < c->stages + c->count; s++)
        if (is_ready(c, s) && (!chosen || s->done < chosen->done))
            chosen = s;
    return chosen;
}

/* Called with the lock, which it lets go of meanwhile. */
static void take_step(crew *c, stage *s)
{
    cd_error err;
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
    crew *c = context;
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
    crew c = {.stages = (stage *)(void *)p->stages.data,
              .count = p->stages.len / sizeof(stage),
              .exhausted = exhausted,
              .lock = PTHREAD_MUTEX_INITIALIZER,
              .changed = PTHREAD_COND_INITIALIZER,
              .err = err};
    pthread_t *helpers = p->stages.failed ? NULL : calloc(c.count, sizeof *helpers);
    if (!helpers)
        return CD_FAIL_MEMORY(err);
    size_t started = 0; /* fewer than were asked for only makes it slower */
    while (started + 1 < threads && started + 1 < c.count &&
           pthread_create(&helpers[started], NULL, work, &c) == 0)
        started++;
    work(&c);
    while (started > 0)
        pthread_join(helpers[--started], NULL);
    free(helpers);
    return !c.failed;
}
