#include "peerd/node/purges.h"

#include <sys/param.h>

#include "digest/util/clock.h"
#include "peerd/node/events.h"

enum { HOLD_STEPS = 16 };

static void ignore(void *context, const cd_entry *entry)
{
    (void)context, (void)entry;
}

/* Forgets the oldest holds in the key's shard, a sixteenth of the holding time at once. */
static void make_room_for_hold(node *n, const cd_key *key, uint64_t now)
{
    const live_config *live = &n->config->live;
    for (uint64_t step = 1; step <= HOLD_STEPS && cd_keyset_count(n->purged) >= live->max_purges;
         step++) {
        log_limited(
            &n->purge_log, LOG_LEVEL_WARNING,
            "forgetting old purges, whose objects siblings may now supply; raise max-purges");
        cd_keyset_expire(n->purged, cd_key_shard(key),
                         (uint32_t)(now + live->purge_hold_s * step / HOLD_STEPS), ignore, NULL);
    }
}

static void put_hold(node *n, cd_hold hold)
{
    const uint64_t now = (uint64_t)clock_unix_s();
    hold.expires = (uint32_t)(now + n->config->live.purge_hold_s);
    make_room_for_hold(n, &hold.key, now);
    if (cd_holds_put(n->holds, &hold))
        node_notify(n, NODE_PURGED, &hold.key, hold.expires);
    else
        node_out_of_memory(n);
}

static void remove_and_hold(node *n, cd_hold hold)
{
    n->counters.purges++;
    node_remove(n, &hold.key, CD_PURGED);
    node_report_fetch(n, &hold.key, CD_FETCH_FAILED); /* what is arriving predates the purge */
    put_hold(n, hold);
}

void node_purge(node *n, const cd_key *key)
{
    remove_and_hold(n, (cd_hold){*key, uv_now(n->loop)});
}

void node_outdate(node *n, const cd_key *key)
{
    put_hold(n, (cd_hold){*key, uv_now(n->loop)});
}

void node_hold_relayed(node *n, slice url, uint64_t purged_ms, uint32_t tag)
{
    const cd_key key = cd_key_of_url(n->hasher, url.at, url.len);
    remove_and_hold(n, (cd_hold){key, purged_ms, .tag = tag, .url = url});
}

static bool relay(node *n, cd_purge_kind kind, slice text, uint64_t time_ms, cd_error *err)
{
    node_settle(n);
    cd_error why;
    if (cd_relay_report(n->relay, kind, text, time_ms, &why))
        return true;
    log_limited(&n->relay_log, LOG_LEVEL_ERROR, "a purge was not sent to the siblings: %s",
                why.text);
    return CD_FAIL(err, why.code, "not sent to the siblings: %s", why.text);
}

bool node_invalidate(node *n, const cd_key *key, slice url, uint64_t age_ms, cd_error *err)
{
    const uint64_t now_ms = uv_now(n->loop);
    const uint64_t purged_ms = now_ms - MIN(age_ms, now_ms);
    bool ok = true;
    if (n->relay)
        ok = relay(n, CD_PURGE_URL, url, purged_ms, err);
    /* The relay has held the URL's key, which is not the proxy's where the proxy rewrites URLs. */
    const cd_key url_key = cd_key_of_url(n->hasher, url.at, url.len);
    if (!n->relay || !ok || !cd_key_equal(key, &url_key))
        remove_and_hold(n, (cd_hold){*key, purged_ms});
    return ok;
}

bool node_ban(node *n, slice expression, cd_error *err)
{
    if (!n->relay)
        return true;
    return relay(n, CD_PURGE_BAN, expression, uv_now(n->loop), err);
}

void node_distrust_older_copies(node *n, uint64_t time_ms)
{
    put_hold(n, (cd_hold){cd_every_key, time_ms});
    put_hold(n, (cd_hold){cd_own_copies_key, time_ms});
    node_begin_resync(n); /* which lists nothing, so every key is withdrawn */
    node_end_resync(n);
}

bool node_has_missed_purges(const node *n)
{
    return cd_holds_doubts(n->holds, CD_AGE_UNKNOWN, uv_now(n->loop), (uint32_t)clock_unix_s());
}

static bool has_pending_flush(const node *n, uint64_t last_number)
{
    cd_purge purge = {0};
    while (purge.number < last_number && cd_relay_next(n->relay, purge.number, &purge))
        if (purge.kind == CD_PURGE_EVERYTHING && purge.number <= last_number)
            return true;
    return false;
}

void node_purge_applied(node *n, uint64_t number)
{
    if (!n->relay)
        return;
    const bool flushed = has_pending_flush(n, number);
    cd_relay_applied(n->relay, number);
    if (!flushed || has_pending_flush(n, UINT64_MAX))
        return;
    log_say(LOG_LEVEL_WARNING, "flushed the proxy after missing purges; sharing resumes");
    cd_holds_remove(n->holds, &cd_own_copies_key);
    node_notify(n, NODE_PURGED, &cd_own_copies_key, 0);
}
