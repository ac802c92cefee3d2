/*
 * The cached objects and the fetches under way, by URL, and the changes not yet sent to peerd.
 * Varnish cannot list its objects, so resyncs and siblings' purges work from this.
 *
 * A URL waits to be sent once, however often it changes, so no burst overflows anything. Any thread
 * may call these. None does I/O, or holds the lock for longer than one small batch.
 */
#ifndef VMOD_INVENTORY_H
#define VMOD_INVENTORY_H

#include "plugin/client/peerd_client.h"
#include "plugin/varnish/vmod/bans.h"

void inventory_open(void);
void inventory_close(void);

/* A fetch that may end in an object. Its fields are the inventory's. */
typedef struct inventory_fetch {
    VLIST_ENTRY(inventory_fetch) of_entry;
    struct entry *entry;
    vtim_mono purged_at;
} inventory_fetch;

/* How a fetch ended that gave siblings nothing. */
typedef enum lease_report { REPORT_NOTHING, REPORT_FAILED, REPORT_UNCACHEABLE } lease_report;

/* False when out of memory. Otherwise `fetch` must stay in place until it is ended. */
bool inventory_begin_fetch(inventory_fetch *fetch, const char *url);
const char *inventory_url(const inventory_fetch *fetch);
/* The request to the origin begins now, so earlier purges do not concern it. */
void inventory_restart_fetch(inventory_fetch *fetch);
void inventory_report(inventory_fetch *fetch, lease_report report);
void inventory_end_fetch(inventory_fetch *fetch);

/* What Varnish does not store of an object. */
typedef struct provenance {
    vtim_mono fetched_at; /* when the origin was asked, by this node or another */
    ban_mark bans;        /* that node's, at that time */
    bool accepts_ranges;  /* the origin said so */
} provenance;

/* Records the fetch's object. Returns when its URL was first purged during the fetch, or 0. */
vtim_mono inventory_add(inventory_fetch *fetch, struct objcore *oc, bool shareable,
                        provenance source);
/* The object's timers have changed, or it is gone. Returns whether that was a purge. */
bool inventory_update(struct objcore *oc, bool gone);
/* Whether siblings may have the object. If so, sets `*source`. */
bool inventory_may_share(struct objcore *oc, provenance *source);

/* A request that may be a purge has found the object. */
void inventory_watch(struct objcore *oc);

/* After each of these, no older copy is to be taken from a sibling. */
typedef enum url_change {
    URL_PURGED,    /* the only one that may reach the siblings */
    URL_REFRESHED, /* by a forced miss, which replaces our own copy */
    URL_WRITTEN,   /* by an unsafe method, after which Varnish keeps our own copy */
} url_change;

void inventory_note_change(const char *url, url_change change, vtim_mono requested_at);
/* The URL was purged at a sibling: removes all its objects, and reports no purge. */
void inventory_apply_purge(const char *url);

/* Whether the fetch's URL was purged so recently that peerd may not know. */
bool inventory_has_unconfirmed_purge(inventory_fetch *fetch);
/* Waits until peerd knows. False if it does not by the deadline. */
bool inventory_await_confirmation(inventory_fetch *fetch, vtim_mono deadline);

/* The feed's side. */

/* Everything is to be sent again. Returns how many purges found no room since the last detach. */
size_t inventory_attach(void);
/* Queues a batch of URLs, changes before resync entries. Returns whether more remain. */
bool inventory_send(peerd_client *client);
/* peerd has applied what was sent. */
void inventory_confirm(void);
/* peerd may have missed what was sent. Until the next attach, only purges are kept for it. */
void inventory_detach(void);

#endif
