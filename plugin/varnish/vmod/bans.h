/*
 * A record of the bans of this Varnish and its siblings. Varnish forgets a ban once its own objects
 * have been tested, but an older copy can still arrive after that.
 */
#ifndef VMOD_BANS_H
#define VMOD_BANS_H

#include "digest/purge/purge.h"
#include "plugin/varnish/vmod/module.h"

/*
 * Bans from the thread of this name are peerd's, and not the site's. A name holds for a second copy
 * of the module too, which is loaded during an upgrade.
 */
#define SIBLINGS_BANS_THREAD "peerd-control"

/* `on_ban` gets each of the site's bans, however it is issued. False if they cannot be followed. */
bool bans_open(void (*on_ban)(const cd_purge *ban));
void bans_close(void);

void bans_remember(const cd_purge *ban);

/* Whether the record, which is bounded, has every ban after this moment. */
bool bans_are_known_since(cd_moment moment);
/* The moment of the first ban that covers the object of this fetch, or 0. */
cd_moment bans_find_match(const struct busyobj *bo, cd_fetch_id fetch);

/* The names of the request headers that bans have tested, besides Host, with commas between. */
void bans_request_headers(char *out, size_t size);

#endif
