#include "plugin/squid/feed/request.h"

#include "digest/util/clock.h"
#include "digest/util/moment.h"
#include "plugin/squid/feed/changes.h"
#include "plugin/squid/log/escape.h"
#include "plugin/squid/log/store_key.h"
#include "plugin/squid/store/freshness.h"
#include "plugin/squid/store/observe.h"

enum { SAVE_LAG_MS = 2000 }; /* a saved state may lack what was logged this long before */

/* A line of the history is read again whenever Squid restarts. */
static bool is_unreported(const squid_feed *f, const squid_request *r, bool is_new)
{
    const uint64_t saved_ms = (uint64_t)f->host->site->state_saved_s * 1000;
    return is_new || (!f->has_replayed && r->time_ms + SAVE_LAG_MS >= saved_ms);
}

/*
 * Squid has removed one variant at most, and the others would return with the next marker. It may
 * also have resolved a Location to another URL.
 */
static void report_purge(squid_feed *f, const squid_request *r, const cd_key *key, slice url,
                         bool is_location)
{
    const plugin_host *host = f->host;
    uv_update_time(host->loop); /* the daemon counts the age back from that clock */
    const uint64_t now_ms = clock_unix_ms();
    host->invalidate(host->node, key, url, now_ms > r->time_ms ? now_ms - r->time_ms : 0);
    if (host->site->purge_siblings && f->phase == FEED_LIVE &&
        (is_location || squid_variants_has(f->store->variants, key)))
        squid_purger_add(f->purger, url, (purge_ticket){0});
}

static void report_location(squid_feed *f, const squid_request *r, const cd_key *own, slice logged)
{
    cd_buf text = {0};
    if (squid_resolve_location(r, logged, &text)) {
        const slice url = slice_of_bytes(text.data, text.len);
        const cd_key key = cd_key_of_url(f->host->hasher, url.at, url.len);
        if (!cd_key_equal(&key, own)) {
            report_purge(f, r, &key, url, true);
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
        f->host->purge(f->host->node, key, moment_of_unix_ms(r->time_ms + 1));
        return;
    }
    cd_buf room = {0};
    const bool is_url =
        r->store_id.len == 0 || squid_store_id_is_url(f->host->hasher, r->stored_as);
    report_purge(f, r, key, is_url ? r->stored_as : squid_decode(r->url, &room), false);
    cd_buf_free(&room);
    if (change == CHANGE_WRITE) {
        report_location(f, r, key, r->location);
        report_location(f, r, key, r->content_location);
    }
}

/* The siblings keep their copies, as unpeered Squids would, but no longer pass them on. */
static void report_reload(const squid_feed *f, const squid_request *r)
{
    const bool is_gone = r->status == 404 || r->status == 410;
    if (!r->detailed || !squid_went_upstream(r) || !(is_gone || squid_was_stored(&f->conf, r)))
        return;
    if (!squid_is_reload(r) &&
        !(slice_is(r->result, "TCP_REFRESH_MODIFIED") && squid_restricts_reuse(r)))
        return;
    const cd_purge purge = {.kind = CD_PURGE_URL,
                            .text = r->stored_as,
                            .mode = CD_PURGE_REFRESH,
                            .moment = moment_of_unix_ms(r->time_ms - r->elapsed_ms - 1)};
    if (r->store_id.len == 0 || squid_store_id_is_url(f->host->hasher, r->stored_as))
        f->host->report_purge(f->host->node, &purge, false);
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
    squid_line_age age = LINE_OF_EARLIER_RUN;
    if (f->is_this_run)
        age = is_new ? LINE_NEW : LINE_OF_THIS_RUN;
    f->store->saw_bumped |= r->is_bumped && slice_starts(r->url, "https:");
    if (slice_is(r->method, "GET")) {
        const bool is_sample =
            slice_is(r->hierarchy, "HIER_NONE") && (r->status == 200 || r->status == 304);
        for (uint64_t i = 0; is_new && i < (is_sample ? f->settings->hit_sample : 1); i++)
            squid_report_get(&f->reports, f->host, r, &key);
        if (is_new)
            report_reload(f, r);
        squid_store_observe(f->store, r, &key, age);
        if (is_new)
            squid_report_fetch(&f->reports, f->store, r, &key);
    } else if (slice_is(r->method, "ICP_QUERY")) {
        squid_store_observe(f->store, r, &key, age);
    } else {
        take_change(f, r, &key, is_new);
    }
}
