#include "peerd/node/copies.h"

#include <sys/param.h>

#include "digest/purge/url.h"
#include "digest/util/moment.h"

enum { MAX_EXACT_FETCHES = 1 << 16, MAX_SIBLING_FETCHES = 1 << 14, US_PER_S = 1000000 };

static void forget_dates(node *n, const cd_key *key)
{
    if (cd_keyset_count(n->dates) == 0)
        return;
    cd_keyset_remove(n->dates, key, NULL);
    cd_lru_remove(&n->exact_fetches, cd_lru_find(&n->exact_fetches, cd_shorten(key)));
}

static void remember_fetch(cd_lru *table, const cd_key *key, cd_fetch_id fetch, size_t limit)
{
    dated_fetch *entry = cd_lru_use(table, cd_shorten(key), 0);
    if (entry)
        entry->fetch = fetch;
    cd_lru_trim(table, limit);
}

/* Without them, the copy counts as fresh for as long as it is advertised, and of unknown age. */
static void record_dates(node *n, const cd_key *key, const cd_copy *copy)
{
    cd_entry *dates = NULL;
    if (copy->fetch.began > 0 || copy->fresh_until < copy->usable_until)
        dates = cd_keyset_put(n->dates, key, copy->fresh_until, &(bool){false});
    if (!dates) {
        forget_dates(n, key);
        return;
    }
    dates->tag = (uint32_t)(copy->fetch.began / US_PER_S);
    remember_fetch(&n->exact_fetches, key, copy->fetch, MAX_EXACT_FETCHES);
}

uint32_t node_fresh_until(const node *n, const cd_entry *copy)
{
    const cd_entry *dates = cd_keyset_find(n->dates, &copy->key);
    return dates ? dates->expires : copy->expires;
}

void node_abandon_resync(node *n)
{
    listing_free(n->resync.listed);
    n->resync = (resync){0};
}

static bool is_named_by_url(const cd_copy *copy)
{
    return !slice_has(copy->name, "#") && texts_equal(cd_copy_url(copy), copy->name);
}

static void advertise(node *n, const cd_key *key, const cd_copy *copy)
{
    if (n->resync.listed && !listing_add(n->resync.listed, key))
        node_abandon_resync(n);
    if (n->cache.had_copies == 0) {
        n->cache.had_copies = moment_now();
        node_save_cache(n, n->saver);
    }
    savings_note_stored(&n->savings, key, copy->fresh_until);
    unshared_clear(&n->unshared, key, NOT_ADVERTISED);
    if (!is_named_by_url(copy))
        unshared_note_url(&n->unshared, cd_copy_url(copy), key);

    /* Observers hear only of real changes. Without one, the extra look-up is not needed. */
    const cd_entry *held = n->observers ? cd_keyset_find(node_keys(n), key) : NULL;
    const bool is_same = held && node_fresh_until(n, held) == copy->fresh_until;
    const uint32_t usable_until = MAX(copy->usable_until, copy->fresh_until);
    record_dates(n, key, copy);
    if (is_same && held->expires == usable_until)
        return;
    if (!cd_publisher_add(n->publisher, key, usable_until))
        node_out_of_memory(n);
    else if (!is_same)
        node_notify(n, NODE_ADDED, key, copy->fresh_until);
}

static void withdraw(node *n, const cd_key *key, cd_removal why)
{
    forget_dates(n, key);
    savings_note_removed(&n->savings, key);
    unshared_clear(&n->unshared, key, NOT_FETCHED);
    if (n->leases)
        cd_leases_removed(n->leases, key, uv_now(n->loop));
    if (cd_publisher_remove(n->publisher, key, why))
        node_notify(n, NODE_REMOVED, key, 0);
}

void node_remove(node *n, const cd_key *key, cd_removal why)
{
    n->counters.events++;
    withdraw(n, key, why);
}

/* The plugin's own reason for an uncacheable response says more, whichever comes first. */
static void note_fetch(node *n, const cd_key *key, cd_fetch_event event)
{
    const unshared_entry *known = unshared_find(&n->unshared, key);
    const bool is_explained =
        known && known->kind == NOT_ADVERTISED && strcmp(known->reason, REASON_ORIGIN_FAILED) != 0;
    if (event == CD_FETCH_ORIGIN_FAILED)
        unshared_note(&n->unshared, key, NOT_ADVERTISED, slice_of(REASON_ORIGIN_FAILED),
                      uv_now(n->loop));
    else if (event == CD_FETCH_UNCACHEABLE && !is_explained)
        unshared_note(&n->unshared, key, NOT_ADVERTISED, slice_of(REASON_UNCACHEABLE),
                      uv_now(n->loop));
}

void node_report_fetch(node *n, const cd_key *key, cd_fetch_event event)
{
    note_fetch(n, key, event);
    if (n->leases)
        cd_leases_report(n->leases, key, event, uv_now(n->loop));
}

static uint64_t fresh_ms(uint32_t expires)
{
    if (expires == CD_NEVER)
        return UINT64_MAX;
    const time_t now = clock_unix_s();
    return expires > now ? 1000 * (uint64_t)(expires - now) : 0;
}

/* Advertises the copy, as far as the purges let it be shared. */
static cd_assessment admit(node *n, const cd_key *key, cd_copy copy, bool is_new)
{
    n->counters.events++;
    if (copy.fetch.began > 0 && copy.fetch.began > moment_now()) {
        log_limited(&n->clock_log, LOG_LEVEL_WARNING,
                    "the proxy dates a fetch in the future; run it in peerd's time namespace");
        copy.fetch = (cd_fetch_id){.inherited = copy.fetch.inherited};
    }
    cd_assessment found = cd_holds_assess(n->holds, key, &copy);
    /* A purge that has been forgotten may have overtaken this node's own fetch. */
    const cd_moment forgotten = cd_history_forgotten(cd_holds_history(n->holds));
    if (is_new && !copy.fetch.inherited && copy.fetch.began > 0 && copy.fetch.began < forgotten)
        found = (cd_assessment){CD_COVERED_HARD, {.text = copy.name, .moment = forgotten}, true};

    copy.fetch.follows = found.follows;
    if (found.cover == CD_COVERED_SOFT && is_new) {
        copy.usable_until = MAX(copy.usable_until, copy.fresh_until);
        copy.fresh_until = 0;
    }
    if (found.withheld)
        withdraw(n, key, CD_PURGED);
    else
        advertise(n, key, &copy);
    return found;
}

void node_listed(node *n, const cd_key *key, const cd_copy *copy)
{
    admit(n, key, *copy, false);
}

cd_cover node_stored(node *n, const cd_key *key, const cd_copy *copy, cd_purge *by)
{
    const cd_assessment found = admit(n, key, *copy, true);
    if (found.withheld || found.cover != CD_NOT_COVERED)
        node_report_fetch(n, key, CD_FETCH_FAILED);
    else if (n->leases && (!copy->fetch.inherited || fresh_ms(copy->fresh_until) > 0))
        cd_leases_stored(n->leases, key, fresh_ms(copy->fresh_until), uv_now(n->loop));
    if (found.cover == CD_COVERED_SOFT && fresh_ms(copy->fresh_until) == 0)
        return CD_NOT_COVERED; /* it is stale already */
    n->counters.purges_repeated += found.cover != CD_NOT_COVERED;
    if (by)
        *by = found.by;
    return found.cover;
}

void node_add(node *n, const cd_key *key, uint32_t expires)
{
    const cd_copy copy = {.fresh_until = expires, .usable_until = expires};
    /* A resync lists old copies too, and a stale one says nothing of the fetch in progress. */
    if (n->resync.listed && fresh_ms(expires) == 0)
        node_listed(n, key, &copy);
    else
        node_stored(n, key, &copy, NULL);
}

bool node_has_fresh_copy(const node *n, const cd_key *key)
{
    const cd_entry *copy = cd_keyset_find(node_keys(n), key);
    return copy && fresh_ms(node_fresh_until(n, copy)) > 0;
}

cd_fetch_id node_copy_fetch(const node *n, const cd_key *key)
{
    const cd_entry *dates = cd_keyset_find(n->dates, key);
    if (!dates || !cd_keyset_find(node_keys(n), key))
        return (cd_fetch_id){0};
    const dated_fetch *exact = cd_lru_find(&n->exact_fetches, cd_shorten(key));
    return exact ? exact->fetch : (cd_fetch_id){(cd_moment)dates->tag * US_PER_S};
}

/* Rounded up. */
static uint64_t age_ms_of(cd_fetch_id fetch)
{
    return fetch.began > 0 ? (moment_now() - fetch.began + 999) / 1000 : CD_AGE_UNKNOWN;
}

uint64_t node_copy_age_ms(const node *n, const cd_key *key)
{
    return age_ms_of(node_copy_fetch(n, key));
}

uint32_t node_copy_follows(const node *n, const cd_key *key, uint64_t age_ms)
{
    if (age_ms == CD_AGE_UNKNOWN)
        return 0;
    const cd_fetch_id stored = node_copy_fetch(n, key);
    if (age_ms_of(stored) <= age_ms + 1)
        return stored.follows;
    /* It is arriving, and its age is that of its lease, which a later purge would have ended. */
    const cd_moment granted = cd_moment_before(cd_moment_of_ms(uv_now(n->loop) + 2), age_ms);
    return cd_holds_assess(n->holds, key, &(cd_copy){.fetch.began = granted}).follows;
}

cd_fetch_id node_inherit_fetch(node *n, const cd_key *key, int64_t began_ms, uint32_t purge_tag)
{
    const cd_fetch_id fetch = cd_inherit_fetch(began_ms, purge_tag);
    remember_fetch(&n->sibling_fetches, key, fetch, MAX_SIBLING_FETCHES);
    return fetch;
}

cd_fetch_id node_sibling_fetch(const node *n, const cd_key *key)
{
    const dated_fetch *last = cd_lru_find(&n->sibling_fetches, cd_shorten(key));
    return last ? last->fetch : (cd_fetch_id){0};
}

void node_begin_withholding(node *n)
{
    n->shards_to_review = CD_SHARDS;
    node_review_copies(n);
}

static void collect_key(void *keys, const cd_entry *entry)
{
    cd_buf_put(keys, &entry->key, sizeof entry->key);
}

/* Returns how many keys it looked at. */
static size_t review_shard(node *n, unsigned shard, cd_moment withheld_before)
{
    cd_buf found = {0};
    size_t count = cd_keyset_visit(n->dates, shard, collect_key, &found);
    if (withheld_before > 0)
        count += cd_keyset_visit(node_keys(n), shard, collect_key, &found);
    for (size_t offset = 0; offset < found.len; offset += sizeof(cd_key)) {
        const cd_key *key = (const cd_key *)(found.data + offset);
        if (!cd_keyset_find(node_keys(n), key))
            forget_dates(n, key);
        else if (node_copy_fetch(n, key).began < withheld_before)
            withdraw(n, key, CD_PURGED);
    }
    cd_buf_free(&found);
    return count;
}

bool node_review_copies(node *n)
{
    enum { KEYS_PER_SLICE = 16384, SPARE_DATES = 1024 };
    const size_t objects = cd_keyset_count(node_keys(n));
    if (n->shards_to_review == 0 && cd_keyset_count(n->dates) > objects + objects / 4 + SPARE_DATES)
        n->shards_to_review = CD_SHARDS;
    for (size_t keys = 0; n->shards_to_review > 0 && keys < KEYS_PER_SLICE; n->shards_to_review--)
        keys += review_shard(n, n->review_shard++ % CD_SHARDS, cd_holds_withheld_before(n->holds));
    return n->shards_to_review > 0;
}
