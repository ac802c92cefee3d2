#include "peerd/node/batch.h"

#include "peerd/node/events.h"

void batch_put(batch *b, node *n, const cd_key *key, batch_event event)
{
    if (b->count == BATCH_EVENTS)
        batch_apply(b, n);
    b->keys[b->count] = *key;
    b->events[b->count++] = event;
}

void batch_fetched(batch *b, node *n, const cd_key *key, slice url, uint64_t age_ms)
{
    const bool follows_add = b->count > 0 && b->events[b->count - 1].verb == BATCH_ADD &&
                             cd_key_equal(&b->keys[b->count - 1], key);
    b->count -= follows_add;
    const uint32_t expires = follows_add ? b->events[b->count].expires : 0;
    batch_apply(b, n);
    if (follows_add)
        node_add_fetched(n, key, url, expires, age_ms);
    else
        node_fetched(n, key, url, age_ms);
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
