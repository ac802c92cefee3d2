#include "plugin/squid/feed/request.h"

#include "digest/util/clock.h"
#include "plugin/squid/feed/changes.h"
#include "plugin/squid/log/escape.h"
#include "plugin/squid/log/store_key.h"
#include "plugin/squid/store/observe.h"

enum { SAVE_LAG_MS = 2000 }; /* a saved state may lack what was logged this long before */

/* A line of the history is read again whenever Squid restarts. */
static bool is_unreported(const squid_feed *f, const squid_request *r, bool is_new)
{
    const uint64_t saved_ms = (uint64_t)f->host->site->state_saved_s * 1000;
    return is_new || (!f->has_replayed && r->time_ms + SAVE_LAG_MS >= saved_ms);
}

/* Squid has removed one variant at most. The others would return with the next marker. */
static void report_purge(squid_feed *f, const squid_request *r, const cd_key *key, slice url)
{
    const plugin_host *host = f->host;
    uv_update_time(host->loop); /* the daemon counts the age back from that clock */
    const uint64_t now_ms = clock_unix_ms();
    host->invalidate(host->node, key, url, now_ms > r->time_ms ? now_ms - r->time_ms : 0);
    if (host->site->purge_siblings && f->phase == FEED_LIVE &&
        squid_variants_has(f->store->variants, key))
        squid_purger_add(f->purger, url, 0);
}

static void report_location(squid_feed *f, const squid_request *r, const cd_key *own, slice logged)
{
    cd_buf text = {0};
    if (squid_resolve_location(r, logged, &text)) {
        const slice url = slice_of_bytes(text.data, text.len);
        const cd_key key = cd_key_of_url(f->host->hasher, url.at, url.len);
        if (!cd_key_equal(&key, own)) {
            report_purge(f, r, &key, url);
            squid_store_purge(f->store, &key);
        }
    }
    cd_buf_free(&text);
}

/*
 * Siblings are given the Store-ID where that can pass for a URL, since it is what they have the
 * object under. A Squid with HTCP peers sends a CLR for each eviction, so to relay one could loop.
 */
static void report_change(squid_feed *f, const squid_request *r, const cd_key *key,
                          squid_change change)
{
    if (change == CHANGE_CLEAR && f->conf.sends_htcp) {
        f->host->purge(f->host->node, key);
        return;
    }
    cd_buf room = {0};
    const bool is_url =
        r->store_id.len == 0 || squid_store_id_is_url(f->host->hasher, r->stored_as);
    report_purge(f, r, key, is_url ? r->stored_as : squid_decode(r->url, &room));
    cd_buf_free(&room);
    if (change == CHANGE_WRITE) {
        report_location(f, r, key, r->location);
        report_location(f, r, key, r->content_location);
    }
}

static void take_change(squid_feed *f, const squid_request *r, const cd_key *key, bool is_new)
{
    const squid_change change = squid_change_of(r);
    if (change == CHANGE_NONE)
        return;
    if (change != CHANGE_EVICTION && is_unreported(f, r, is_new))
        report_change(f, r, key, change);
    squid_store_purge(f->store, key);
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
    } else {
        take_change(f, r, &key, is_new);
    }
}
