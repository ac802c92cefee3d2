/*
 * Events are applied in batches. With many keys, each event misses the CPU's cache several times,
 * and a batch lets us prefetch so that those misses overlap.
 */
#ifndef PEERD_BATCH_H
#define PEERD_BATCH_H

#include "peerd/node/node.h"

enum { BATCH_EVENTS = 64 };

typedef enum batch_verb { BATCH_REQUEST, BATCH_ADD, BATCH_REMOVE } batch_verb;

typedef struct batch_event {
    batch_verb verb;
    cd_outcome outcome; /* of a request */
    uint32_t expires;   /* of an addition */
} batch_event;

/* All zeros is an empty one. */
typedef struct batch {
    size_t count;
    cd_key keys[BATCH_EVENTS];
    batch_event events[BATCH_EVENTS];
} batch;

void batch_put(batch *b, node *n, const cd_key *key, batch_event event);
/* Applies what waits, and takes an addition of the same key just before as one event with this. */
void batch_fetched(batch *b, node *n, const cd_key *key, slice url, uint64_t age_ms);

/* Applies what waits, in order. Call it before anything else may see or change the node. */
void batch_apply(batch *b, node *n);

#endif
