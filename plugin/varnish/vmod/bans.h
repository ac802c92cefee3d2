/*
 * A record of this Varnish's bans, however they were issued. Varnish forgets a ban once its own
 * objects have been tested, but a sibling's older copy can still arrive after that.
 */
#ifndef VMOD_BANS_H
#define VMOD_BANS_H

#include "plugin/client/peerd_client.h"
#include "plugin/varnish/vmod/module.h"

/* `on_ban` is called after each ban. False if bans cannot be followed. */
bool bans_open(void (*on_ban)(void));
void bans_close(void);

/* Whether the record, which is bounded, has every ban after this time. */
bool bans_are_known_since(vtim_mono time);
/* The time of the first ban after `since` that matches the fetch's object, or 0. */
vtim_mono bans_find_match(const struct busyobj *bo, vtim_mono since);

/*
 * Bans from the thread of this name are siblings', and are not reported back. A name holds for a
 * second copy of the module too, which is loaded during an upgrade.
 */
#define SIBLINGS_BANS_THREAD "peerd-control"

#endif
