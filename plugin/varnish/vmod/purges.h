/*
 * Applies purges to the cache, and to each copy that arrives later. A purge goes into the history
 * before the inventory is searched, and a copy is tested and added under the history's lock, so one
 * of the two always finds the other.
 */
#ifndef VMOD_PURGES_H
#define VMOD_PURGES_H

#include "plugin/varnish/counters.h"
#include "plugin/varnish/vmod/inventory.h"

/* Opens the inventory too. `has_objects`: the cache may not be empty. False when out of memory. */
bool purges_open(bool has_objects);
void purges_close(void);

void purges_remember(const cd_purge *purge);
/* All that were issued before the module was loaded have been remembered. */
void purges_caught_up(void);
/* For one that has been remembered. A ban is issued, so only the control thread may apply one. */
cd_purge_result purges_apply(const cd_purge *purge);

/* Waits until peerd knows of this node's purges of the object. False if it does not in time. */
bool purges_await_reported(const char *name, vtim_mono deadline);

/* For a sibling's copy that has its timers: why it is to be dropped. A soft purge expires it. */
counter purges_check_copy(const struct busyobj *bo, const char *name, cd_fetch_id fetch);

/* Adds the object of a fetch to the inventory. False if a hard purge or a ban has overtaken it. */
bool purges_admit(const struct busyobj *bo, const inventory_fetch *record, bool shareable,
                  provenance source);

/* Whether the object may have been cached before the module was loaded. */
bool purges_may_be_unknown(const struct objcore *oc);
/* Adds such an object to the inventory. False if a hard purge covers it, which removes it. */
bool purges_adopt(struct objcore *oc, const char *name);

#endif
