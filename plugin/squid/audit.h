/*
 * Checks the shadow of a worker's memory against Squid's own list of it, the manager's vm_objects.
 *
 * Squid gives about 600 objects a second, and borrows up to 512 KB of its cache to do so. It is
 * therefore asked only when the shadow is in doubt.
 */
#ifndef PLUGIN_SQUID_AUDIT_H
#define PLUGIN_SQUID_AUDIT_H

#include "plugin/squid/freshness.h"
#include "plugin/squid/store.h"

/* One object of the list, as far as it has been read. */
typedef struct audit_item {
    cd_key key;
    bool is_cached;
    bool is_shareable;
    squid_times times;
    uint32_t expires;
} audit_item;

/* All zeros is a new one. Keep it in place, and stop it before its store is freed. */
typedef struct squid_audit {
    squid_store *store;
    fetch *running;
    bool sweeping;
    bool is_due; /* another is called for, but has to wait */
    uint64_t completed;
    size_t displaced; /* objects that the last one itself pushed out, by our estimate */
    unsigned repeats; /* in a row, for that reason alone */
    uint64_t fetched; /* the store's count, when we last considered */

    uint64_t started_ms;
    uint64_t ended_ms;
    uint64_t corrections; /* the store's and its memory's counts, when the last one started */
    uint64_t unwritten;
    uint64_t guesses;

    audit_item item;
    uint64_t list_bytes;
    uint64_t list_count;
    bool is_whole;
    uint32_t last_hash;
    uint32_t disorders; /* bit n is set once the low n + 1 bits of the hash have gone backwards */
} squid_audit;

/*
 * Starts an audit if one is called for. `layout` is what the manager has just said, and
 * `count_when_asked` the shadow's count before it was asked.
 */
void squid_audit_consider(squid_audit *a, squid_store *store, const squid_address *manager,
                          const squid_layout *layout, size_t count_when_asked);
/* Takes a line of the list. */
void squid_audit_read(void *audit, slice line);
/* Does a slice of the work that ends an audit, and says whether more remains. */
bool squid_audit_poll(squid_audit *a);
void squid_audit_stop(squid_audit *a);

#endif
