#include "plugin/squid/feed/request.h"

#include "plugin/squid/log/escape.h"
#include "plugin/squid/store/observe.h"

enum { SAVE_LAG_MS = 2000 }; /* a saved state may lack what was logged this long before */

/* A client's PURGE removes one variant at most. The others would return with the next marker. */
static void purge_other_variants(squid_feed *f, const squid_request *r, const cd_key *key)
{
    if (f->host->site->purge_siblings && squid_variants_has(f->store->variants, key))
        squid_purger_add(f->purger, squid_decode(r->url, &f->url_room), 0);
}

/* For a line of the history, which is read again whenever Squid restarts. */
static bool is_unreported_purge(const squid_feed *f, const squid_request *r)
{
    const uint64_t saved_ms = (uint64_t)f->host->site->state_saved_s * 1000;
    return !f->has_replayed && squid_is_purge(r) && r->time_ms + SAVE_LAG_MS >= saved_ms;
}

void squid_feed_take_request(squid_feed *f, squid_request *r, bool is_new)
{
    const cd_key key = squid_request_key(f->host->hasher, r, &f->url_room);
    f->store->saw_bumped |= r->is_bumped && slice_starts(r->url, "https:");
    if (slice_is(r->method, "GET")) {
        const bool is_sample =
            slice_is(r->hierarchy, "HIER_NONE") && (r->status == 200 || r->status == 304);
        for (uint64_t i = 0; is_new && i < (is_sample ? f->settings->hit_sample : 1); i++)
            squid_report_get(&f->reports, f->host, r, &key);
        squid_store_observe(f->store, r, &key, f->is_this_run);
        if (is_new)
            squid_report_fetch(&f->reports, f->store, r, &key);
        else if (f->is_this_run) /* after a crash, the disk may have an older copy than the log */
            squid_report_renewal(f->store, r, &key);
    } else if (slice_is(r->method, "ICP_QUERY")) {
        squid_store_observe(f->store, r, &key, f->is_this_run);
    } else if (is_new || is_unreported_purge(f, r)) {
        if (!squid_report_change(f->host, r, &key))
            return;
        squid_store_purge(f->store, &key);
        if (is_new && slice_is(r->method, "PURGE") && !squid_is_from_peerd(r))
            purge_other_variants(f, r, &key);
    } else if (squid_is_purge(r)) {
        squid_store_purge(f->store, &key);
    }
}
