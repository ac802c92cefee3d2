/* Passes one logged request to the store models and to the daemon. */
#ifndef PLUGIN_SQUID_FEED_REQUEST_H
#define PLUGIN_SQUID_FEED_REQUEST_H

#include "plugin/squid/feed/feed.h"

/* `is_new` is false for a line of the log's history. */
void squid_feed_take_request(squid_feed *f, squid_request *r, bool is_new);

#endif
