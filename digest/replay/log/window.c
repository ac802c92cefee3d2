#include "digest/replay/log/window.h"

#include <stdlib.h>

typedef struct straggler {
    request request;
    uint64_t arrival;
} straggler;

void window_free(window *w)
{
    free(w->queue);
    free(w->heap);
    *w = (window){0};
}

static bool precedes(const straggler *a, const straggler *b)
{
    return a->request.time_ms != b->request.time_ms ? a->request.time_ms < b->request.time_ms
                                                    : a->arrival < b->arrival;
}

static bool put_straggler(window *w, const request *r)
{
    if (!w->heap && !(w->heap = calloc(WINDOW_REQUESTS, sizeof *w->heap)))
        return false;
    const straggler added = {*r, w->stragglers++};
    size_t i = w->heap_len++;
    for (; i > 0 && precedes(&added, &w->heap[(i - 1) / 2]); i = (i - 1) / 2)
        w->heap[i] = w->heap[(i - 1) / 2];
    w->heap[i] = added;
    return true;
}

static request take_straggler(window *w)
{
    const request first = w->heap[0].request;
    const straggler moved = w->heap[--w->heap_len];
    size_t i = 0;
    for (size_t child; (child = 2 * i + 1) < w->heap_len; i = child) {
        child += child + 1 < w->heap_len && precedes(&w->heap[child + 1], &w->heap[child]);
        if (!precedes(&w->heap[child], &moved))
            break;
        w->heap[i] = w->heap[child];
    }
    w->heap[i] = moved;
    return first;
}

bool window_put(window *w, const request *r)
{
    if (r->time_ms < w->latest_ms)
        return put_straggler(w, r);
    if (!w->queue && !(w->queue = malloc(WINDOW_REQUESTS * sizeof *w->queue)))
        return false;
    w->latest_ms = r->time_ms;
    w->queue[(w->queue_start + w->queue_len++) % WINDOW_REQUESTS] = *r;
    return true;
}

request window_take(window *w)
{
    /* A straggler came after every queued request of its own time. */
    const size_t start = w->queue_start;
    if (w->heap_len > 0 &&
        (w->queue_len == 0 || w->heap[0].request.time_ms < w->queue[start].time_ms))
        return take_straggler(w);
    w->queue_start = (start + 1) % WINDOW_REQUESTS;
    w->queue_len--;
    return w->queue[start];
}
