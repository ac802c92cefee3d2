/* When each of a store's objects expires, soonest first. Objects that never expire are left out. */
#ifndef REPLAY_EXPIRY_HEAP_H
#define REPLAY_EXPIRY_HEAP_H

#include <stdbool.h>
#include <stdint.h>

#define NEVER_MS UINT64_MAX

typedef struct expiry {
    uint64_t at_ms;
    uint32_t id;
} expiry;

/* All zeros is a valid, empty value. */
typedef struct expiry_heap {
    expiry *entries;  /* from index 1 */
    uint32_t *places; /* for each id below `room`: its index in `entries`, or 0 */
    uint32_t count;
    uint32_t room;
} expiry_heap;

void expiry_free(expiry_heap *heap);

/* Replaces any time that the object had. False when out of memory, which NEVER_MS cannot cause. */
bool expiry_set(expiry_heap *heap, uint32_t id, uint64_t at_ms);

static inline uint64_t expiry_of(const expiry_heap *heap, uint32_t id)
{
    return id < heap->room && heap->places[id] ? heap->entries[heap->places[id]].at_ms : NEVER_MS;
}

static inline expiry expiry_soonest(const expiry_heap *heap)
{
    return heap->count > 0 ? heap->entries[1] : (expiry){NEVER_MS, 0};
}

#endif
