/* The feed's part in leases and purges. Each is the hook of that name in `plugin`. */
#ifndef PLUGIN_SQUID_FEED_HOOKS_H
#define PLUGIN_SQUID_FEED_HOOKS_H

#include "plugin/squid/feed/feed.h"

void squid_feed_lease_granted(squid_feed *f, const cd_key *key, slice url);
void squid_feed_lease_awaited(squid_feed *f, const cd_key *key);
bool squid_feed_skips_siblings(squid_feed *f, const cd_key *key, uint64_t variant);
purge_response squid_feed_apply_purge(squid_feed *f, const cd_purge *purge);

#endif
