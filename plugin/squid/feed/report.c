#include "plugin/squid/feed/report.h"

#include "plugin/squid/store/freshness.h"

/* The full format logs the peer's name, and others its address. One candidate needs neither. */
static bool served_by(const site *where, const squid_request *r, slice name)
{
    if (name.len == r->selected.len)
        return true;
    if (r->detailed)
        return name.len == r->server_name.len && memcmp(name.at, r->server_name.at, name.len) == 0;
    for (size_t i = 0; i < where->sibling_count; i++)
        if (slice_is(name, where->siblings[i].name))
            return slice_is(r->server, where->siblings[i].proxy.host);
    return false;
}

/*
 * Squid asks no sibling to revalidate or reload, or with credentials. Nor is it a sibling's fault
 * if it has the object, but not as fresh as the client wants, or if the client left before the
 * reply.
 */
static bool could_use_sibling(const squid_request *r)
{
    return slice_is(r->result, "TCP_MISS") && !slice_has(r->hierarchy, "HIER_NONE") &&
           !slice_has(r->hierarchy, "PINNED") && !r->authorized && !squid_restricts_reuse(r);
}

static unfetched_reason why_unfetched(const squid_request *r)
{
    if (r->is_unshared || !could_use_sibling(r))
        return UNFETCHED_NOT_ASKED;
    if (r->tried_sibling)
        return r->vary.len > 0 ? UNFETCHED_VARIANT : UNFETCHED_REFUSED;
    return slice_starts(r->hierarchy, "TIMEOUT_") ? UNFETCHED_ICP_TIMEOUT : UNFETCHED_FALSE_HIT;
}

/* Of an only-if-cached request, which is a sibling's miss and not this node's. */
static bool is_refusal(const squid_request *r)
{
    return r->status == 504 && slice_is(r->hierarchy, "HIER_NONE");
}

static void report_served(const plugin_host *host, const squid_request *r, const cd_key *key)
{
    const bool has_size = r->detailed && r->sent_bytes >= r->header_bytes;
    host->served(host->node, key, r->url,
                 has_size ? r->sent_bytes - r->header_bytes : SIZE_UNKNOWN);
}

static bool passed_over_sibling(const plugin_host *host, const squid_request *r, const cd_key *key)
{
    const sibling_spec *found[MAX_SIBLINGS];
    return r->is_unshared && host->lookup(host->node, key, found) > 0;
}

void squid_report_get(squid_reports *reports, const plugin_host *host, const squid_request *r,
                      const cd_key *key)
{
    if (is_refusal(r))
        return;
    host->request(host->node, key, squid_is_hit(r) ? CD_HIT : CD_MISS);
    if (r->selected.len == 0 && !passed_over_sibling(host, r, key))
        return;
    reports->unshared.selected++;
    const bool hit = slice_has(r->hierarchy, "SIBLING_HIT");
    if (hit) {
        report_served(host, r, key);
    } else {
        const unfetched_reason reason = why_unfetched(r);
        squid_note_unfetched(&reports->unshared, host, reason, r, key);
        /* The released log format does not show whether a sibling was tried. */
        if (r->tried_sibling || (r->vary.len > 0 && r->vary_names.len == 0))
            squid_refusals_add(&reports->refusals, r, key);
        if (reason == UNFETCHED_NOT_ASKED || reason == UNFETCHED_VARIANT)
            return; /* the digest was not wrong */
    }
    for (slice rest = r->selected; rest.len > 0;) {
        const slice name = slice_until(&rest, ',');
        if (!hit || served_by(host->site, r, name)) /* after a hit, nothing is known of the rest */
            host->outcome(host->node, name, hit);
    }
}

static void count_stored(squid_unshared *counts, const squid_store *store, const squid_request *r,
                         const cd_key *key)
{
    counts->stored++;
    if (squid_store_excludes(store, r->url))
        squid_note_unadvertised(counts, store->host, UNADVERTISED_BUMPED, r, key);
    else if (squid_reply_expiry(store->conf, r) <= r->time_ms / 1000)
        squid_note_unadvertised(counts, store->host, UNADVERTISED_STALE, r, key);
}

/* A request that was given a sibling, has credentials or got part of an object took no lease. */
static bool may_hold_lease(const squid_request *r)
{
    return slice_starts(r->result, "TCP_") && !squid_is_hit(r) && !is_refusal(r) &&
           r->selected.len == 0 && !r->authorized && r->status != 206 &&
           (squid_went_upstream(r) || r->status != 200);
}

/* Whether the response says nothing of what another client's request for the URL would get. */
static bool is_inconclusive(const squid_request *r)
{
    return !r->detailed || r->status < 200 || r->status == 304 || r->status == 412 ||
           r->status == 416 || slice_has(r->result, "_ABORTED") ||
           slice_has(r->result, "_TIMEDOUT") || slice_has(r->result, "_FAIL_") ||
           squid_forbids_storing(r);
}

static cd_fetch_event ending_of(const squid_request *r)
{
    if (r->status >= 500)
        return CD_FETCH_ORIGIN_FAILED;
    return is_inconclusive(r) ? CD_FETCH_FAILED : CD_FETCH_UNCACHEABLE;
}

static bool is_renewal(const squid_request *r, bool was_stored)
{
    return was_stored || slice_is(r->result, "TCP_REFRESH_UNMODIFIED") ||
           slice_is(r->result, "TCP_MISS_ABORTED");
}

void squid_report_fetch(squid_reports *reports, squid_store *store, const squid_request *r,
                        const cd_key *key)
{
    const plugin_host *host = store->host;
    const bool was_stored = r->detailed && squid_was_stored(store->conf, r);
    if (was_stored)
        count_stored(&reports->unshared, store, r, key);
    if (was_stored && r->selected.len == 0)
        squid_refusals_clear(&reports->refusals, r, key);

    const bool has_ended_lease = is_renewal(r, was_stored) && squid_store_advertised(store, key);
    if (!has_ended_lease && may_hold_lease(r))
        host->report_fetch(host->node, key, ending_of(r));
}
