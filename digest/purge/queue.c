#include "digest/purge/queue.h"

#include <stdlib.h>
#include <string.h>

#include "digest/core/assert.h"

enum { FIRST_CAPACITY = 64, RECORD_OVERHEAD_BYTES = 80 };

size_t cd_purge_record_bytes(size_t text_len)
{
    return RECORD_OVERHEAD_BYTES + text_len;
}

static cd_purge_record **slot(const cd_purge_queue *q, size_t i)
{
    return &q->ring[(q->head + i) % q->capacity];
}

static bool make_room(cd_purge_queue *q)
{
    if (q->count < q->capacity)
        return true;
    const size_t capacity = q->capacity > 0 ? 2 * q->capacity : FIRST_CAPACITY;
    cd_purge_record **ring = calloc(capacity, sizeof(cd_purge_record *));
    if (!ring)
        return false;
    for (size_t i = 0; i < q->capacity; i++)
        ring[i] = *slot(q, i);
    free(q->ring);
    q->ring = ring;
    q->capacity = capacity;
    q->head = 0;
    return true;
}

const cd_purge_record *cd_purge_queue_push(cd_purge_queue *q, const cd_purge_record *fields,
                                           slice text)
{
    if (!make_room(q))
        return NULL;
    cd_purge_record *record = malloc(sizeof *record + text.len + 1);
    if (!record)
        return NULL;
    *record = *fields;
    record->offset = q->end_offset;
    record->len = (uint32_t)text.len;
    char *room = (char *)(record + 1);
    if (text.len > 0)
        memcpy(room, text.at, text.len);
    room[text.len] = '\0';
    record->text = room;
    *slot(q, q->count) = record;
    q->count++;
    q->end_offset += cd_purge_record_bytes(text.len);
    return record;
}

void cd_purge_queue_pop(cd_purge_queue *q)
{
    CD_ASSERT(q->count > 0);
    free(*slot(q, 0));
    q->head = (q->head + 1) % q->capacity;
    q->count--;
    q->popped++;
}

void cd_purge_queue_free(cd_purge_queue *q)
{
    for (size_t i = 0; i < q->count; i++)
        free(*slot(q, i));
    free(q->ring);
    *q = (cd_purge_queue){0};
}

cd_purge_record *cd_purge_queue_at(const cd_purge_queue *q, size_t i)
{
    return i < q->count ? *slot(q, i) : NULL;
}

size_t cd_purge_queue_after(const cd_purge_queue *q, uint64_t sequence)
{
    size_t low = 0;
    size_t high = q->count;
    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        if ((*slot(q, middle))->sequence <= sequence)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

uint64_t cd_purge_queue_bytes_from(const cd_purge_queue *q, size_t i)
{
    return i < q->count ? q->end_offset - (*slot(q, i))->offset : 0;
}
