#include "digest/replay/sim/expiry_heap.h"

#include <stdlib.h>
#include <string.h>

void expiry_free(expiry_heap *heap)
{
    free(heap->entries);
    free(heap->places);
}

static bool grow(expiry_heap *heap, uint32_t room)
{
    expiry *entries = realloc(heap->entries, ((size_t)room + 1) * sizeof *entries);
    if (!entries)
        return false;
    heap->entries = entries;
    uint32_t *places = realloc(heap->places, room * sizeof *places);
    if (!places)
        return false;
    memset(places + heap->room, 0, (room - heap->room) * sizeof *places);
    heap->places = places;
    heap->room = room;
    return true;
}

static void put(expiry_heap *heap, uint32_t place, expiry entry)
{
    heap->entries[place] = entry;
    heap->places[entry.id] = place;
}

/* Fills the hole at `place`, moving it up or down to where the entry belongs. */
static void sift(expiry_heap *heap, uint32_t place, expiry entry)
{
    for (; place > 1 && entry.at_ms < heap->entries[place / 2].at_ms; place /= 2)
        put(heap, place, heap->entries[place / 2]);
    for (uint32_t child = 2 * place; child <= heap->count; child = 2 * place) {
        if (child < heap->count && heap->entries[child + 1].at_ms < heap->entries[child].at_ms)
            child++;
        if (entry.at_ms <= heap->entries[child].at_ms)
            break;
        put(heap, place, heap->entries[child]);
        place = child;
    }
    put(heap, place, entry);
}

static void cancel(expiry_heap *heap, uint32_t id)
{
    if (expiry_of(heap, id) == NEVER_MS)
        return;
    const uint32_t place = heap->places[id];
    const expiry last = heap->entries[heap->count--];
    heap->places[id] = 0;
    if (last.id != id)
        sift(heap, place, last);
}

bool expiry_set(expiry_heap *heap, uint32_t id, uint64_t at_ms)
{
    cancel(heap, id);
    if (at_ms == NEVER_MS)
        return true;
    if (id >= heap->room && !grow(heap, 2 * id + 1))
        return false;
    heap->count++;
    sift(heap, heap->count, (expiry){at_ms, id});
    return true;
}
