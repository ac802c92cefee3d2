/* Takes the site's own purges, whatever this node holds, and passes them on to peerd. */
#ifndef VMOD_RELAY_H
#define VMOD_RELAY_H

#include "digest/purge/purge.h"
#include "plugin/varnish/vmod/module.h"

/* The request's URL and hash, with the timers of purge.soft(). All zeros is a hard purge. */
void relay_request(VRT_CTX, vtim_dur ttl, vtim_dur grace, vtim_dur keep);
/* `keys` has spaces or commas between them, or is NULL. */
void relay_tags(const char *keys, cd_purge_mode mode);
/* One that Varnish has, and that is in the record. */
void relay_ban(const cd_purge *ban);

#endif
