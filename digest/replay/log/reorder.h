/* Puts requests back in time order, as long as none is further out of place than its length. */
#ifndef REPLAY_REORDER_H
#define REPLAY_REORDER_H

#include "digest/replay/log/request.h"

enum { REORDER_REQUESTS = 1 << 16 };

/*
 * All zeros is a valid, empty value. Requests that arrive in order pass through a queue, and only
 * the others through a heap. Equal times keep their order.
 */
typedef struct reorder_buffer {
    request *queue;
    size_t queue_start;
    size_t queue_len;
    uint64_t latest_ms;
    struct late_request *heap;
    size_t heap_len;
    uint64_t late_count; /* ever */
} reorder_buffer;

void reorder_free(reorder_buffer *w);

static inline size_t reorder_len(const reorder_buffer *w)
{
    return w->queue_len + w->heap_len;
}

/* There must be room. False when out of memory. */
bool reorder_put(reorder_buffer *w, const request *r);

/* Takes the earliest. There must be one. */
request reorder_take(reorder_buffer *w);

#endif
