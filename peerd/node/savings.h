/*
 * What the siblings saved the origin. A miss that a sibling served is a fetch saved, unless it is a
 * repeat: one that this cache would have had as a hit, had it stored the copy that it got before.
 */
#ifndef PEERD_NODE_SAVINGS_H
#define PEERD_NODE_SAVINGS_H

#include "cabdigest/keyset.h"
#include "digest/core/lru.h"

typedef struct savings {
    uint64_t served_misses;
    uint64_t repeats;     /* among those */
    uint64_t sized;       /* fetches saved whose size the proxy gave */
    uint64_t saved_bytes; /* by those */
    cd_lru recent;        /* the objects that siblings served */
} savings;

/* It must not move afterwards. One of all zeros may be freed too. */
void savings_init(savings *s, uint64_t seed);
void savings_free(savings *s);

/*
 * A sibling served this object. `stored` is this cache's entry for it, or NULL. Returns false for a
 * repeat. Objects are remembered as a cache of `capacity` would hold them.
 */
bool savings_note_served(savings *s, const cd_key *key, const cd_entry *stored, uint64_t capacity);

/* This cache's own copy tells how long a sibling's would have lasted. */
void savings_note_stored(savings *s, const cd_key *key, uint32_t expires);
void savings_note_removed(savings *s, const cd_key *key);

#endif
