/*
 * The cached objects, by name, and the changes not yet sent to peerd. Varnish cannot list its
 * objects, so resyncs, purges and drains work from this.
 *
 * A name waits to be sent once, however often it changes, so no burst overflows anything. Any
 * thread may call these, but not under the lock of an objhead. None does I/O.
 */
#ifndef VMOD_INVENTORY_H
#define VMOD_INVENTORY_H

#include "digest/purge/purge.h"
#include "plugin/client/peerd_client.h"
#include "plugin/varnish/vmod/module.h"

/* False when out of memory. */
bool inventory_open(void);
void inventory_close(void);

/* A fetch that may end in an object. Its field is the inventory's. */
typedef struct inventory_fetch {
    struct entry *entry;
} inventory_fetch;

/* How a fetch ended that gave siblings nothing. */
typedef enum lease_report {
    REPORT_NOTHING,
    REPORT_FAILED,
    REPORT_UNCACHEABLE,
    REPORT_ORIGIN_FAILED,
} lease_report;

/* False when out of memory. */
bool inventory_begin_fetch(inventory_fetch *fetch, const char *name);
const char *inventory_url(const inventory_fetch *fetch);
void inventory_report(inventory_fetch *fetch, lease_report report);
void inventory_end_fetch(inventory_fetch *fetch);

/* What Varnish does not store of an object. */
typedef struct provenance {
    cd_fetch_id fetch; /* from the origin, by this node or another */
    uint64_t vcl_id;
    bool is_public;
    bool arrived_stale;
    bool accepts_ranges; /* the origin said so */
} provenance;

typedef enum standing { COPY_SHARED, COPY_UNSHARED, COPY_PURGED } standing;

/* Does nothing if the object is known already, or is leaving the cache. */
void inventory_add(const inventory_fetch *fetch, struct objcore *oc, slice tags, standing state,
                   provenance source);
/* The object's timers have changed, or it is gone. */
void inventory_update(struct objcore *oc, bool gone);
/* False if the object is unknown. */
bool inventory_find(struct objcore *oc, standing *state);
/* Whether siblings may have the object, fresh or stale. If so, sets `*source`. */
bool inventory_may_share(struct objcore *oc, provenance *source);

/* Visits each object that siblings may have, under the lock, which is released now and then. */
typedef void inventory_visitor(void *context, const char *name, struct objcore *oc);
void inventory_list(inventory_visitor *visit, void *context);

/* Removes or expires the objects that the purge covers, and returns how many. It is no ban. */
size_t inventory_purge(const cd_purge *purge);
/* Reads the tags of every object again. */
void inventory_reindex(void);
/*
 * No object whose fetch began before the purge has a later t_origin than this. It is INFINITY if no
 * object is known to be newer than the purge, and -INFINITY if all are.
 */
vtim_real inventory_bound_older(const cd_purge *purge);

/* The feed's side. */

/* Everything is to be sent again. */
void inventory_attach(void);
/* Queues a batch of names, changes before resync entries. Returns whether more remain. */
bool inventory_send(peerd_client *client);
/* peerd has applied what was sent. */
void inventory_confirm(void);
/* peerd may have missed what was sent. Until the next attach, nothing is kept for it. */
void inventory_detach(void);

#endif
