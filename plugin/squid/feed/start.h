/* Notices that Squid has started again, and tells the daemon if its cache was empty then. */
#ifndef PLUGIN_SQUID_FEED_START_H
#define PLUGIN_SQUID_FEED_START_H

#include "plugin/squid/feed/feed.h"

/* Call it before each miss: the cache manager would tell only after old copies had come back. */
void squid_feed_check_start(squid_feed *f);

#endif
