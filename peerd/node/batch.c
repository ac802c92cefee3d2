#include "peerd/node/batch.h"

#include "digest/core/assert.h"
#include "peerd/node/events.h"

void batch_put(batch *b, node *n, const cd_key *key, batch_event event)
{
    CD_ASSERT(b->count < BATCH_EVENTS);
    b->keys[b->count] = *key;
    b->events[b->count] = event;
    if (++b->count == BATCH_EVENTS)
        batch_apply(b, n);
}

void batch_apply(batch *b, node *n)
{
    if (b->count > 1)
        cd_publisher_prefetch(n->publisher, b->keys, b->count);
    for (size_t i = 0; i < b->count; i++) {
        switch (b->events[i].verb) {
        case BATCH_REQUEST:
            node_request(n, &b->keys[i], b->events[i].outcome);
            break;
        case BATCH_ADD:
            node_add(n, &b->keys[i], b->events[i].expires);
            break;
        case BATCH_REMOVE:
            node_remove(n, &b->keys[i], CD_EVICTED);
            break;
        }
    }
    b->count = 0;
}
