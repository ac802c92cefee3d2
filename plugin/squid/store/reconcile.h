/*
 * Reconciles the model of a worker's memory cache with Squid's own list of it, the cache manager's
 * vm_objects page. The status JSON calls a reconciliation an "audit".
 *
 * Squid lists about 600 objects a second, and uses up to 512 KB of its cache to do so. The list is
 * therefore requested only when the model appears to have drifted.
 */
#ifndef PLUGIN_SQUID_STORE_RECONCILE_H
#define PLUGIN_SQUID_STORE_RECONCILE_H

#include "plugin/squid/store/freshness.h"
#include "plugin/squid/store/store.h"

/* One object of the list, as far as it has been read. */
typedef struct listed_object {
    cd_key key;
    bool is_cached;
    bool is_shareable;
    squid_times times;
    uint32_t expires;
} listed_object;

/* All zeros is a new one. Keep it in place, and stop it before its store is freed. */
typedef struct squid_reconciler {
    squid_store *store;
    http_fetch *running;
    bool sweeping;
    bool is_due; /* another reconciliation is needed, but has not started yet */
    uint64_t completed;
    size_t displaced; /* objects that the last list itself evicted, by our estimate */
    unsigned repeats; /* consecutive reconciliations that ran only because of such evictions */
    uint64_t fetched; /* the store's counter at the last check, to detect an idle Squid */

    uint64_t started_ms;
    uint64_t ended_ms;
    uint64_t corrections; /* these three are the counters when the last one started */
    uint64_t unwritten;
    uint64_t guesses;

    listed_object item;
    uint64_t list_bytes;
    uint64_t list_count;
    bool is_complete;
    uint32_t last_hash;
    uint32_t disorders; /* bit n is set once the low n + 1 bits of the hash have gone backwards */
} squid_reconciler;

/*
 * Starts a reconciliation if one is needed. `layout` is the cache manager's latest answer, and
 * `count_when_asked` is the number of objects that the model held when that query was sent.
 */
void squid_reconciler_check(squid_reconciler *r, squid_store *store, const squid_address *manager,
                            const squid_layout *layout, size_t count_when_asked);
/* Takes a line of the list. */
void squid_reconciler_read(void *reconciler, slice line);
/* Drops a batch of the objects that Squid did not list, and says whether more remain. */
bool squid_reconciler_poll(squid_reconciler *r);
void squid_reconciler_stop(squid_reconciler *r);

#endif
