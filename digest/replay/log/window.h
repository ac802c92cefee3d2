/* Puts requests back in time order, as long as none is further out of place than its length. */
#ifndef REPLAY_WINDOW_H
#define REPLAY_WINDOW_H

#include "digest/replay/log/trace.h"

enum { WINDOW_REQUESTS = 1 << 16 };

/*
 * All zeros is an empty one. Requests that arrive in order pass through a queue, and only the
 * others through a heap. Equal times keep their order.
 */
typedef struct window {
    request *queue;
    size_t queue_start;
    size_t queue_len;
    uint64_t latest_ms;
    struct straggler *heap;
    size_t heap_len;
    uint64_t stragglers; /* ever */
} window;

void window_free(window *w);

static inline size_t window_len(const window *w)
{
    return w->queue_len + w->heap_len;
}

/* There must be room. False when out of memory. */
bool window_put(window *w, const request *r);

/* Takes the earliest. There must be one. */
request window_take(window *w);

#endif
