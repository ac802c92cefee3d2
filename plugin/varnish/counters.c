/* What the VMOD has counted, for the status and for digestctl doctor. */
#include "plugin/api/reasons.h"
#include "plugin/varnish/varnish.h"

static const unshared_reason not_advertised[] = {
#define TOTAL(id, name)
#define NOT_ADVERTISED(id, name, text, fix) {name, text, fix},
#define NOT_FETCHED(id, name, text, fix)
#include "plugin/varnish/counters.def"
    {0},
};

static const unshared_reason not_fetched[] = {
#define TOTAL(id, name)
#define NOT_ADVERTISED(id, name, text, fix)
#define NOT_FETCHED(id, name, text, fix) {name, text, fix},
#include "plugin/varnish/counters.def"
    {0},
};

bool varnish_count(uint64_t counts[COUNTERS], slice name, uint64_t amount)
{
    for (size_t i = 0; i < COUNTERS; i++) {
        if (slice_is(name, counter_name((counter)i))) {
            counts[i] += amount;
            return true;
        }
    }
    return false;
}

json_t *varnish_report_counts(const uint64_t counts[COUNTERS])
{
    json_t *status = json_object();
    reasons_report(status, NOT_ADVERTISED, not_advertised, &counts[COUNT_CACHED + 1],
                   counts[COUNT_CACHED]);
    reasons_report(status, NOT_FETCHED, not_fetched, &counts[COUNT_SELECTED + 1],
                   counts[COUNT_SELECTED]);
    return status;
}

void varnish_diagnose_purges(const uint64_t counts[COUNTERS], json_t *findings)
{
    static const char check[] = "Varnish relays its purges";
    if (counts[COUNT_PURGES_UNSEEN] > 0)
        plugin_finding(findings, check, "call peerd.purge() beside each, or upgrade cabdigest",
                       "the VMOD cannot see the calls of this build of the xkey or purge module");
    if (counts[COUNT_PURGES_LOST] > 0)
        plugin_finding(findings, check,
                       "run `digestctl purge --all --everything`, and keep bans under 16 KiB",
                       "%ju were not relayed: they were too long, or peerd was away too long",
                       (uintmax_t)counts[COUNT_PURGES_LOST]);
}
