#include "plugin/squid/feed/hooks.h"

#include "digest/util/clock.h"
#include "plugin/squid/feed/start.h"

/* ICP would say HIT for a copy that Squid has already, such as another variant. */
void squid_feed_lease_granted(squid_feed *f, const cd_key *key, slice url)
{
    squid_store_recent(f->store, key)->is_leased = true;
    if (squid_store_has(f->store, key))
        url.len = 0;
    squid_awaited_note_lease(f->awaited, key, url);
}

/* Until Squid's port is known, it is taken to listen where peerd does. */
void squid_feed_lease_awaited(squid_feed *f, const cd_key *key)
{
    squid_address squid = squid_feed_control_port(f);
    if (!squid.where.port)
        ip_parse(slice_of(f->host->site->listen.host), &squid.ip);
    if (!ip_is_v4(&squid.ip) || ip_is_wildcard(&squid.ip))
        ip_parse(slice_of("127.0.0.1"), &squid.ip);
    const uint64_t port = f->settings->icp_port;
    squid_awaited_watch(f->awaited, key, &squid.ip, port ? (uint16_t)port : DEFAULT_ICP_PORT);
}

/* The logs are read first, since they may hold a purge of this very key. */
bool squid_feed_skips_siblings(squid_feed *f, const cd_key *key, uint64_t variant)
{
    squid_feed_catch_up(f);
    squid_feed_check_start(f);
    return squid_store_has_stale(f->store, key) ||
           squid_refusals_has(&f->reports.refusals, key, variant, clock_unix_ms());
}

/*
 * Squid finds an object only by its URL, and peerd keeps none. Until the store is loaded, an
 * object's variants are not known.
 */
purge_response squid_feed_apply_purge(squid_feed *f, const cd_purge *purge)
{
    if (purge->kind != CD_PURGE_URL || !f->host->site->purge_siblings)
        return PURGE_UNSUPPORTED;
    if (f->phase != FEED_LIVE)
        return PURGE_BUSY;
    slice rest = purge->text;
    const slice url = slice_until(&rest, '#'); /* what follows names one of Varnish's hashes */
    const cd_key key = cd_key_of_url(f->host->hasher, url.at, url.len);
    const bool is_held = squid_store_has(f->store, &key);
    const bool is_moot = is_held && !squid_variants_has(f->store->variants, &key) &&
                         !cd_purge_is_after(purge, squid_store_date(f->store, &key));
    const purge_ticket ticket = {purge->number, purge->mode == CD_PURGE_SOFT, is_held, is_moot};
    return squid_purger_add(f->purger, url, ticket) ? PURGE_STARTED : PURGE_BUSY;
}
