/* A circular list, which a member can leave without knowing which list it is. */
#ifndef VMOD_RING_H
#define VMOD_RING_H

#include "digest/core/assert.h"

typedef struct ring {
    struct ring *next;
    struct ring *previous;
} ring;

static inline void ring_init(ring *r)
{
    r->next = r->previous = r;
}

static inline void ring_leave(ring *member)
{
    CD_ASSERT(member->previous->next == member && member->next->previous == member);
    member->previous->next = member->next;
    member->next->previous = member->previous;
}

static inline void ring_move(ring *member, ring *to)
{
    ring_leave(member);
    *member = (ring){to, to->previous};
    member->previous->next = to->previous = member;
}

static inline void ring_move_all(ring *from, ring *to)
{
    if (from->next == from)
        return;
    from->next->previous = to->previous;
    to->previous->next = from->next;
    from->previous->next = to;
    to->previous = from->previous;
    ring_init(from);
}

#endif
