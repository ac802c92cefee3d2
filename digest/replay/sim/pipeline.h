/*
 * Spreads a tree of stages over threads. The root fills batches, and every other stage takes each
 * batch, in order, once its parent is done with it. No stage runs on two threads at once, so the
 * outcome does not depend on how many threads there are.
 *
 * Batches take turns in PIPELINE_SLOTS slots. What a stage writes for a slot stays valid until
 * every stage is done with that batch.
 */
#ifndef REPLAY_PIPELINE_H
#define REPLAY_PIPELINE_H

#include <stddef.h>

#include "cabdigest/buf.h"
#include "cabdigest/error.h"

enum { PIPELINE_SLOTS = 4, PIPELINE_ROOT = 0 };

typedef bool stage_step(void *self, unsigned slot, cd_error *err);

/* All zeros is a valid, empty value. */
typedef struct pipeline {
    cd_buf stages;
} pipeline;

/* Returns the stage's number. The first one added is the root. Lack of memory fails the run. */
size_t pipeline_add(pipeline *p, size_t parent, stage_step *step, void *self);

/* Runs until a stage fails, or all are done with the batch at which the root set `*exhausted`. */
bool pipeline_run(pipeline *p, const bool *exhausted, size_t threads, cd_error *err);

void pipeline_free(pipeline *p);

#endif
