#include "plugin/squid/report.h"

#include "plugin/squid/freshness.h"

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
 * The helper is called before Squid decides whether a sibling may be asked at all. It asks none to
 * revalidate or reload, or with credentials. Nor is it a sibling's fault if it has the object, but
 * not as fresh as the client wants, or if the client left before the reply.
 */
static bool is_false_hit(const squid_request *r)
{
    return slice_is(r->result, "TCP_MISS") && !slice_has(r->hierarchy, "HIER_NONE") &&
           !slice_has(r->hierarchy, "PINNED") && !r->authorized && !squid_restricts_reuse(r);
}

void squid_report_get(const plugin_host *host, const squid_request *r, const cd_key *key,
                      squid_icp_counters *icp)
{
    host->request(host->node, key, squid_is_hit(r) ? CD_HIT : CD_MISS);
    const bool hit = slice_has(r->hierarchy, "SIBLING_HIT");
    if (r->selected.len == 0 || !(hit || is_false_hit(r)))
        return;
    if (slice_starts(r->hierarchy, "TIMEOUT_"))
        icp->timed_out++;
    else
        icp->answered++;
    for (slice rest = r->selected; rest.len > 0;) {
        const slice name = slice_until(&rest, ',');
        if (!hit || served_by(host->site, r, name)) /* after a hit, nothing is known of the rest */
            host->outcome(host->node, name, hit);
    }

    /*
     * The sibling has another variant, so its ICP says HIT and its HTTP 504. Squid does not keep
     * what it fetches after that, and every request would go the same way: stop asking.
     */
    if (!hit && r->vary.len > 0)
        host->purge(host->node, key);
}

bool squid_report_change(const plugin_host *host, const squid_request *r, const cd_key *key)
{
    if (slice_is(r->method, "PURGE")) {
        const bool obeyed = r->status == 200 || r->status == 404; /* a sibling may still have it */
        if (obeyed)
            host->purge(host->node, key);
        return obeyed;
    }
    if (r->status < 200 || r->status >= 400 ||
        !(slice_is(r->method, "POST") || slice_is(r->method, "PUT") ||
          slice_is(r->method, "DELETE") || slice_is(r->method, "PATCH")))
        return false;
    /* Most such URLs are cached nowhere, and would only crowd out the purges that matter. */
    const sibling_spec *found[MAX_SIBLINGS];
    if (host->lookup(host->node, key, found) > 0)
        host->purge(host->node, key);
    return true;
}
