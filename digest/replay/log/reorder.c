#include "digest/replay/log/reorder.h"

#include "digest/core/assert.h"
#include <stdlib.h>

typedef struct late_request {
    request request;
    uint64_t arrival;
} late_request;

void reorder_free(reorder_buffer *w)
{
    free(w->queue);
    free(w->heap);
}

static bool precedes(const late_request *a, const late_request *b)
{
    return a->request.time_ms != b->request.time_ms ? a->request.time_ms < b->request.time_ms
                                                    : a->arrival < b->arrival;
}

static bool heap_push(reorder_buffer *w, const request *r)
{
    if (!w->heap)
        w->heap = calloc(REORDER_REQUESTS, sizeof *w->heap);
    if (!w->heap)
        return false;
    const late_request added = {*r, w->late_count++};
    size_t i = w->heap_len++;
    for (; i > 0 && precedes(&added, &w->heap[(i - 1) / 2]); i = (i - 1) / 2)
        w->heap[i] = w->heap[(i - 1) / 2];
    w->heap[i] = added;
    return true;
}

static request heap_pop(reorder_buffer *w)
{
    const request first = w->heap[0].request;
    const late_request moved = w->heap[--w->heap_len];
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

bool reorder_put(reorder_buffer *w, const request *r)
{
    CD_ASSERT(reorder_len(w) < REORDER_REQUESTS);
    if (r->time_ms < w->latest_ms)
        return heap_push(w, r);
    if (!w->queue)
        w->queue = malloc(REORDER_REQUESTS * sizeof *w->queue);
    if (!w->queue)
        return false;
    w->latest_ms = r->time_ms;
    w->queue[(w->queue_start + w->queue_len++) % REORDER_REQUESTS] = *r;
    return true;
}

request reorder_take(reorder_buffer *w)
{
    CD_ASSERT(reorder_len(w) > 0);
    /* On equal times the queue goes first, since its request arrived first. */
    const size_t start = w->queue_start;
    if (w->heap_len > 0 &&
        (w->queue_len == 0 || w->heap[0].request.time_ms < w->queue[start].time_ms))
        return heap_pop(w);
    w->queue_start = (start + 1) % REORDER_REQUESTS;
    w->queue_len--;
    return w->queue[start];
}
