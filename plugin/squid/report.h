/* What the daemon is told of a logged request: that it was served, its outcome, or a purge. */
#ifndef PLUGIN_SQUID_REPORT_H
#define PLUGIN_SQUID_REPORT_H

#include "plugin/squid/access_log.h"

typedef struct squid_icp_counters {
    uint64_t answered;
    uint64_t timed_out;
} squid_icp_counters;

/* For a GET. Call it before the store learns of the request. */
void squid_report_get(const plugin_host *host, const squid_request *r, const cd_key *key,
                      squid_icp_counters *icp);

/* For any other method. Says whether the request made any cached copy obsolete. */
bool squid_report_change(const plugin_host *host, const squid_request *r, const cd_key *key);

#endif
