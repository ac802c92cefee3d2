/* The inventory's structures, for its two source files. All of them are under `lock`. */
#ifndef VMOD_INVENTORY_STATE_H
#define VMOD_INVENTORY_STATE_H

#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/ring.h"

#include <vtree.h>

/* At five lines of the longest URL each, a batch fits the client's queue. */
enum { BATCH_URLS = 96 };

/* One object. Vary, and a refresh under way, give a URL several. */
typedef struct copy {
    VRBT_ENTRY(copy) by_object;
    VLIST_ENTRY(copy) of_entry;
    struct entry *entry;
    struct objcore *oc; /* valid until its OEV_EXPIRE, which takes the lock */
    provenance source;
    vtim_mono watched_until;
    float ttl; /* as we last saw it */
    bool shareable;
    bool purged; /* and that is accounted for */
} copy;

typedef enum purge_state { NOT_PURGED, PURGE_UNSENT, PURGE_UNCONFIRMED } purge_state;

typedef struct entry {
    ring queue; /* first, so that a ring's member is the entry */
    VRBT_ENTRY(entry) by_url;
    VLIST_HEAD(, copy) copies;
    VLIST_HEAD(, inventory_fetch) fetches;
    const char *url;
    vtim_mono purged_at; /* while `purge` is set; 0 if there were only other changes */
    purge_state purge;
    bool held;           /* the latest change was not a purge */
    lease_report report; /* to be sent */
    bool advertised;
} entry;

/* A purge that an object's event showed. Its entry may be gone when vcl_purge notes it too. */
typedef struct seen_purge {
    uint64_t url_hash;
    vtim_mono at;
} seen_purge;

/* Trees, because a hash table's growth would stall every fetch. */
VRBT_HEAD(copy_tree, copy);
VRBT_HEAD(entry_tree, entry);

typedef struct inventory_state {
    pthread_mutex_t lock;
    pthread_cond_t purges_confirmed;
    struct copy_tree copies;
    struct entry_tree entries;
    bool attached;
    size_t waiting_purges;
    size_t lost_purges;
    seen_purge seen_purges[256]; /* by their hashes; a collision only repeats a purge */
    entry *sent_purges[BATCH_URLS];
    size_t sent_purge_count;

    /* Each entry is in one of these. */
    ring changed;
    ring unsent; /* of a resync */
    ring unconfirmed;
    ring confirmed;
} inventory_state;

extern inventory_state inventory;

static inline bool is_unused(const entry *e)
{
    return VLIST_EMPTY(&e->copies) && VLIST_EMPTY(&e->fetches) && e->purge == NOT_PURGED;
}

void inventory_free_entry(entry *e);

#endif
