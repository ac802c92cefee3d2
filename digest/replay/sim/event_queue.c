#include "digest/replay/sim/event_queue.h"

void events_free(event_queue *queue)
{
    cd_buf_free(&queue->heap);
}

static bool precedes(const event *a, const event *b)
{
    return a->at_us != b->at_us ? a->at_us < b->at_us : a->sequence < b->sequence;
}

void events_push(event_queue *queue, event e)
{
    size_t place = queue->heap.len / sizeof e;
    if (!cd_buf_extend(&queue->heap, sizeof e))
        return;
    event *heap = (void *)queue->heap.data;
    e.sequence = queue->scheduled++;
    for (; place > 0 && precedes(&e, &heap[(place - 1) / 2]); place = (place - 1) / 2)
        heap[place] = heap[(place - 1) / 2];
    heap[place] = e;
}

bool events_pop(event_queue *queue, uint64_t until_us, event *next)
{
    event *heap = (void *)queue->heap.data;
    if (queue->heap.len == 0 || heap[0].at_us > until_us)
        return false;
    *next = heap[0];
    queue->heap.len -= sizeof *heap;
    const size_t count = queue->heap.len / sizeof *heap;
    const event last = heap[count];
    size_t place = 0;
    for (size_t child = 1; child < count; child = 2 * place + 1) {
        if (child + 1 < count && precedes(&heap[child + 1], &heap[child]))
            child++;
        if (precedes(&last, &heap[child]))
            break;
        heap[place] = heap[child];
        place = child;
    }
    heap[place] = last;
    return true;
}
