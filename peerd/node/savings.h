/*
 * What the siblings saved the origin. A miss that a sibling served is a fetch saved, unless it is a
 * repeat: one that this cache would have had as a hit, had it stored the copy that it got before.
 */
#ifndef PEERD_NODE_SAVINGS_H
#define PEERD_NODE_SAVINGS_H

#include <jansson.h>

#include "cabdigest/keyset.h"
#include "digest/core/lru.h"
#include "digest/core/slice.h"

enum { SAVINGS_MAX_HOSTS = 32 };

typedef struct host_savings {
    char name[64];
    uint64_t fetches;
    uint64_t bytes;
    uint64_t errors_prevented;
} host_savings;

/* The counters are since peerd started. */
typedef struct savings {
    uint64_t served_misses;
    uint64_t repeats;          /* among those */
    uint64_t sized;            /* fetches saved whose size the proxy gave */
    uint64_t saved_bytes;      /* by those */
    uint64_t errors_prevented; /* by a sibling's stale copy, when the origin failed */
    cd_lru recent;             /* the objects that siblings served */

    json_t *earlier; /* savings_totals() of the last run, or NULL */
    uint64_t since_s;
    host_savings hosts[SAVINGS_MAX_HOSTS]; /* in all runs. The first takes what has no other */
} savings;

/* It must not move afterwards. One of all zeros may be freed too. */
void savings_init(savings *s, uint64_t seed);
void savings_free(savings *s);

/*
 * A sibling served this object. `stored` is this cache's entry for it, or NULL. Returns false for a
 * repeat. Objects are remembered as a cache of `capacity` would hold them.
 */
bool savings_note_served(savings *s, const cd_key *key, const cd_entry *stored, uint64_t capacity);

/* The counters of a URL's host. A new host replaces the one that has saved the least. */
host_savings *savings_of_host(savings *s, slice url);

/* The counters of all runs, by their names in the status, with "since" and "hosts". */
json_t *savings_totals(const savings *s, uint64_t requests, uint64_t hits);
/* Takes those of the last run, which may be NULL or nonsense. */
void savings_restore(savings *s, json_t *totals);

/* This cache's own copy tells how long a sibling's would have lasted. */
void savings_note_stored(savings *s, const cd_key *key, uint32_t expires);
void savings_note_removed(savings *s, const cd_key *key);

#endif
