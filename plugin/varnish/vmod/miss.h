/*
 * What a request that has missed and its backend fetch tell each other. They run on two threads,
 * and share only the new object, so a table of the misses under way is keyed by that.
 */
#ifndef VMOD_MISS_H
#define VMOD_MISS_H

#include "plugin/client/peerd_client.h"
#include "plugin/varnish/counters.h"
#include "plugin/varnish/vmod/module.h"

typedef struct miss_terms {
    bool skips_siblings;
    bool takes_stale; /* the request will repeat its lookup if it gets a stale copy */
    /* In a drain, the only source: there is no client, and the origin is not to be asked. */
    const peerd_answer *handover;
    bool needs_room; /* the copy is to evict nothing */
} miss_terms;

typedef struct miss_outcome {
    const char *reason; /* why no sibling's copy was taken: a constant word, or NULL */
    char sibling[64];   /* or else whose was */
    bool is_stale;
} miss_outcome;

/* It belongs to the request, which may read `outcome` once it has closed it. */
typedef struct miss {
    VLIST_ENTRY(miss) link;
    const struct objcore *oc; /* NULL while it is closed */
    miss_terms terms;
    miss_outcome outcome;
} miss;

/* `m` is all zeros, or has been opened before. It must stay in place until it is closed. */
void miss_open(miss *m, const struct objcore *oc, miss_terms terms);
void miss_close(miss *m);

/* The fetch's side. A fetch in the background has no miss, and its terms are all zeros. */
miss_terms miss_terms_of(const struct busyobj *bo);
/* Also logs it. */
void miss_tell(struct busyobj *bo, const miss_outcome *outcome);

/* Writes "peerd: sibling NAME", "peerd: stale NAME" or "peerd: origin REASON" as std.log() does. */
void miss_log(struct vsl_log *log, const miss_outcome *outcome);

#endif
