#include "peerd/node/purges.h"

#include <sys/param.h>

#include "digest/core/mix.h"
#include "digest/util/moment.h"
#include "peerd/node/copies.h"

enum { HOLD_STEPS = 16, JUST_PURGED_US = 60000000 };

static void ignore(void *context, const cd_entry *entry)
{
    (void)context, (void)entry;
}

/* Forgets the oldest holds in the key's shard, a sixteenth of the holding time at once. */
static void make_room_for_hold(node *n, const cd_key *key)
{
    const live_config *live = &n->config->live;
    for (uint64_t step = 1; step <= HOLD_STEPS && cd_keyset_count(n->purged) >= live->max_purges;
         step++) {
        log_limited(
            &n->purge_log, LOG_LEVEL_WARNING,
            "forgetting old purges, whose objects siblings may now supply; raise max-purges");
        const uint64_t until = n->outlook.unix_time + live->purge_hold_s * step / HOLD_STEPS;
        cd_keyset_expire(n->purged, cd_key_shard(key), (uint32_t)until, ignore, NULL);
    }
}

static void put_hold(node *n, cd_hold hold)
{
    make_room_for_hold(n, &hold.key);
    const uint32_t expires = cd_holds_put(n->holds, &hold);
    if (expires > 0)
        node_notify(n, NODE_PURGED, &hold.key, expires);
    else
        node_out_of_memory(n);
}

static void end_hold(node *n, const cd_key *key)
{
    cd_holds_remove(n->holds, key);
    node_notify(n, NODE_PURGED, key, 0);
}

static void withdraw_and_hold(node *n, cd_hold hold)
{
    n->counters.purges++;
    const cd_purge purge = {.moment = hold.moment, .id = hold.id};
    if (cd_purge_is_after(&purge, node_copy_fetch(n, &hold.key)))
        node_remove(n, &hold.key, CD_PURGED);
    node_report_fetch(n, &hold.key, CD_FETCH_FAILED); /* what is arriving may predate the purge */
    put_hold(n, hold);
}

void node_purge(node *n, const cd_key *key, cd_moment moment)
{
    withdraw_and_hold(n, (cd_hold){*key, moment + 1});
}

void node_outdate(node *n, const cd_key *key)
{
    put_hold(n, (cd_hold){*key, moment_now()});
}

void node_learn_purge(node *n, const cd_purge *purge)
{
    cd_holds_remember(n->holds, purge, n->saver);
    if (purge->kind != CD_PURGE_URL)
        return;
    const cd_hold hold = {node_key_of(n, purge->text), purge->moment, purge->id};
    if (purge->mode == CD_PURGE_HARD)
        withdraw_and_hold(n, (cd_hold){hold.key, hold.moment, hold.id, CD_HOLD_REMOVES});
    else if (purge->mode == CD_PURGE_REFRESH)
        withdraw_and_hold(n, (cd_hold){hold.key, hold.moment, hold.id, CD_HOLD_WITHHOLDS});
    else if (!n->outlook.proxy_checks)
        put_hold(n, hold);
}

bool node_report_purge(node *n, cd_purge purge, bool apply_here, cd_error *err)
{
    const cd_moment now = moment_now();
    purge.moment = purge.moment == 0 ? now : MIN(purge.moment, now);
    cd_error why;
    if (apply_here ? cd_relay_order(n->relay, &purge, &why)
                   : cd_relay_report(n->relay, &purge, &why))
        return true;
    const char *fate = apply_here ? "refused" : "not sent to the siblings";
    log_limited(&n->relay_log, LOG_LEVEL_ERROR, "a purge was %s: %s", fate, why.text);
    return CD_FAIL(err, why.code, "%s: %s", fate, why.text);
}

bool node_invalidate(node *n, const cd_key *key, slice url, uint64_t age_ms, cd_error *err)
{
    const cd_purge purge = {.text = url, .moment = MAX(cd_moment_before(moment_now(), age_ms), 1)};
    const bool ok = node_report_purge(n, purge, false, err);
    /* That has held the URL's key, which is not the proxy's where the proxy rewrites URLs. */
    const cd_key url_key = node_key_of(n, url);
    if (!cd_key_equal(key, &url_key))
        withdraw_and_hold(n, (cd_hold){*key, purge.moment});
    return ok;
}

/* For a feed that knows a copy only by its key. False if the history has lost the purge. */
static bool recall_text(const node *n, cd_purge *purge)
{
    cd_history_cursor cursor = {0};
    for (cd_purge past; cd_history_next(cd_holds_history(n->holds), &cursor, &past);) {
        if (past.kind == purge->kind && past.moment == purge->moment && past.id == purge->id) {
            purge->text = past.text;
            return true;
        }
    }
    return false;
}

void node_store_or_purge(node *n, const cd_key *key, const cd_copy *copy)
{
    cd_purge by;
    if (node_stored(n, key, copy, &by) == CD_NOT_COVERED)
        return;
    if ((cd_purge_fault(&by) || slice_starts(by.text, "key:")) && !recall_text(n, &by))
        return;
    if (n->config->purge_siblings || n->outlook.proxy_checks) /* or nothing would apply it */
        cd_relay_purge_here(n->relay, &by);
}

void node_add_fetched(node *n, const cd_key *key, slice url, uint32_t expires, uint64_t age_ms)
{
    const cd_moment began = cd_moment_before(moment_now(), age_ms);
    const cd_copy copy = {url, .fetch.began = MAX(began, 1), .fresh_until = expires,
                          .usable_until = expires};
    if (n->resync.listed && expires <= clock_unix_s())
        node_listed(n, key, &copy);
    else
        node_store_or_purge(n, key, &copy);
}

void node_fetched(node *n, const cd_key *key, slice url, uint64_t age_ms)
{
    const cd_entry *held = cd_keyset_find(node_keys(n), key);
    if (held)
        node_add_fetched(n, key, url, held->expires, age_ms);
}

static void withhold_older_copies(node *n, const cd_key *cause, cd_moment moment)
{
    put_hold(n, (cd_hold){*cause, moment});
    node_begin_withholding(n);
}

void node_distrust_older_copies(node *n, cd_moment moment)
{
    put_hold(n, (cd_hold){cd_every_key, moment});
    withhold_older_copies(n, &cd_own_copies_key, moment);
}

bool node_has_missed_purges(const node *n)
{
    return cd_holds_moment(n->holds, &cd_own_copies_key) > 0;
}

static uint64_t generation_of(const node *n)
{
    const char *text = n->config->generation;
    if (!*text)
        return 0;
    uint64_t hash = 0;
    for (const char *c = text; *c; c++)
        hash = cd_mix(hash ^ (unsigned char)*c);
    return hash | 1;
}

void node_check_generation(node *n, bool has_run_before)
{
    if (cd_keyset_count(node_keys(n)) > 0 && n->cache.had_copies == 0)
        n->cache.had_copies = moment_now();
    if (has_run_before && n->cache.generation != generation_of(n)) {
        log_say(LOG_LEVEL_INFO, "the generation has changed, so the proxy's copies are purged");
        const cd_purge flush = {.kind = CD_PURGE_EVERYTHING, .moment = moment_now()};
        n->cache.old_generation_until = flush.moment;
        withhold_older_copies(n, &cd_not_applied_key, flush.moment);
        cd_relay_purge_here(n->relay, &flush);
    } else {
        n->cache.generation = generation_of(n);
    }
    node_save_cache(n, n->saver);
}

static void end_hold_if_covered(node *n, const cd_key *key, cd_moment flushed)
{
    const cd_moment moment = cd_holds_moment(n->holds, key);
    if (moment > 0 && moment <= flushed)
        end_hold(n, key);
}

static void finish_flush(node *n, cd_moment moment, bool is_done)
{
    if (n->cache.old_generation_until > 0 && moment >= n->cache.old_generation_until) {
        n->cache.generation = generation_of(n);
        n->cache.old_generation_until = 0;
        node_save_cache(n, n->saver);
    }
    if (!is_done) {
        log_limited(&n->relay_log, LOG_LEVEL_ERROR,
                    "peerd cannot flush this proxy; empty its cache yourself");
        return;
    }
    const bool had_missed = node_has_missed_purges(n);
    end_hold_if_covered(n, &cd_own_copies_key, moment);
    end_hold_if_covered(n, &cd_not_applied_key, moment);
    if (had_missed && !node_has_missed_purges(n))
        log_say(LOG_LEVEL_WARNING, "flushed the proxy after missing purges; sharing resumes");
}

static void finish_purge(node *n, const cd_purge *purge, cd_purge_result result)
{
    const bool is_done = result.outcome == CD_PURGE_DONE;
    if (purge->kind == CD_PURGE_EVERYTHING && purge->mode == CD_PURGE_HARD)
        finish_flush(n, purge->moment, is_done);
    if (!is_done && purge->kind != CD_PURGE_URL && purge->kind != CD_PURGE_BAN)
        withhold_older_copies(n, &cd_not_applied_key, purge->moment);
    else if (!is_done && purge->kind == CD_PURGE_URL && purge->mode == CD_PURGE_SOFT)
        withdraw_and_hold(
            n, (cd_hold){node_key_of(n, purge->text), purge->moment, purge->id, CD_HOLD_WITHHOLDS});
    cd_relay_done(n->relay, result);
}

void node_purge_done(node *n, uint64_t number, cd_purge_result result)
{
    const cd_purge_result uncounted = {CD_PURGE_DONE, CD_REMOVED_UNKNOWN};
    for (cd_purge purge; cd_relay_next(n->relay, 0, &purge) && purge.number <= number;)
        finish_purge(n, &purge, purge.number == number ? result : uncounted);
}

void node_emptied(node *n, cd_moment moment)
{
    const cd_moment now = moment_now();
    moment = MIN(moment, now);
    if (n->cache.had_copies == 0 || moment <= n->cache.had_copies)
        return;
    n->cache.had_copies = moment;
    node_save_cache(n, n->saver);
    end_hold_if_covered(n, &cd_own_copies_key, moment);
    end_hold_if_covered(n, &cd_not_applied_key, moment);
    if (n->config->on_empty != ON_EMPTY_FLUSH)
        return;
    log_say(LOG_LEVEL_INFO, "the proxy's cache was emptied, so no older copy is taken from a "
                            "sibling; on-empty = warm would refill it from them");
    put_hold(n, (cd_hold){cd_every_key, moment});
}

cd_barrier node_barrier(const node *n, const cd_key *key, slice name)
{
    return cd_holds_barrier(n->holds, key, name, NULL);
}

bool node_was_just_purged(const node *n, const cd_key *key)
{
    return cd_holds_moment(n->holds, key) + JUST_PURGED_US > n->outlook.now;
}

bar node_find_bar(const node *n, const cd_key *key, slice url)
{
    bar found = {0};
    if (cd_holds_barrier(n->holds, key, url, &found.purge).after_ms == 0)
        return found;
    const cd_moment now = moment_now();
    found.age_ms = (now - MIN(found.purge.moment, now)) / 1000;
    found.reason = "purged";
    if (found.purge.moment == cd_holds_moment(n->holds, &cd_every_key))
        found.reason = found.purge.moment == n->cache.had_copies ? "emptied" : "missed_purges";
    return found;
}
