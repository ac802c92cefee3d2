/* What the daemon is told of a logged request: its outcome, and the end of its fetch. */
#ifndef PLUGIN_SQUID_FEED_REPORT_H
#define PLUGIN_SQUID_FEED_REPORT_H

#include "plugin/squid/feed/refusals.h"
#include "plugin/squid/feed/unshared.h"
#include "plugin/squid/store/store.h"

/* All zeros is a new one. */
typedef struct squid_reports {
    squid_unshared unshared;
    squid_refusals refusals;
} squid_reports;

/* For a GET, before the store learns of it. */
void squid_report_get(squid_reports *reports, const plugin_host *host, const squid_request *r,
                      const cd_key *key);
/* For a GET, after the store has learnt of it: ends the lease that it may have held. */
void squid_report_fetch(squid_reports *reports, squid_store *store, const squid_request *r,
                        const cd_key *key);

#endif
