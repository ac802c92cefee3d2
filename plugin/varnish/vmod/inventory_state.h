/* The inventory's structures, for its two source files. All of them are under `lock`. */
#ifndef VMOD_INVENTORY_STATE_H
#define VMOD_INVENTORY_STATE_H

#include "digest/purge/index.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/ring.h"

#include <vtree.h>

/* One object. Vary, and a refresh, give a name several. */
typedef struct copy {
    VRBT_ENTRY(copy) by_object;
    VLIST_ENTRY(copy) of_entry; /* the newest first, in both */
    VLIST_ENTRY(copy) of_all;
    struct entry *entry;
    struct objcore *oc; /* valid until its OEV_EXPIRE, which takes the lock */
    cd_index_entry *indexed;
    provenance source;
    cd_moment added_at;
    vtim_real usable_until; /* as we last saw it */
    uint32_t variant;
    uint8_t state;    /* a `standing` */
    bool is_shadowed; /* lookups find a newer copy of its variant first */
    bool is_new;      /* to peerd */
} copy;

typedef struct entry {
    ring queue; /* first, so that a ring's member is the entry */
    VRBT_ENTRY(entry) by_name;
    VLIST_HEAD(, copy) copies;
    const char *name;
    unsigned fetches;
    uint8_t report; /* a `lease_report`, to be sent */
    bool advertised;
} entry;

/* Trees, because a hash table's growth would stall every fetch. */
VRBT_HEAD(copy_tree, copy);
VRBT_HEAD(entry_tree, entry);

typedef struct inventory_state {
    pthread_mutex_t lock;
    struct copy_tree copies;
    struct entry_tree entries;
    VLIST_HEAD(, copy) newest;
    cd_index *index;
    cd_moment oldest_fetch;   /* of all the copies that there have been */
    vtim_dur longest_fetch_s; /* likewise, from its beginning to t_origin */
    bool attached;

    /* Each entry is in one of these. */
    ring changed;
    ring unsent; /* of a resync */
    ring unconfirmed;
    ring confirmed;
} inventory_state;

extern inventory_state inventory;

static inline bool is_unused(const entry *e)
{
    return VLIST_EMPTY(&e->copies) && e->fetches == 0;
}

static inline bool is_alive(const copy *c)
{
    return c->state != COPY_PURGED && !(c->oc->flags & (OC_F_DYING | OC_F_FAILED));
}

static inline bool is_offered(const copy *c)
{
    return c->state == COPY_SHARED && !c->is_shadowed && is_alive(c);
}

void inventory_free_entry(entry *e);

#endif
