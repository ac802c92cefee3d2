#include "peerd/node/events.h"

#include <time.h>

#include "digest/core/assert.h"

enum { KEYS_PER_SLICE = 32768, HOLD_STEPS = 16, MAX_FETCH_TIMES = 1 << 16 };

static void out_of_memory(node *n)
{
    log_limited(&n->memory_log, LOG_LEVEL_ERROR, "out of memory: some events are lost");
}

static void notify(const node *n, node_change change, const cd_key *key, uint32_t expires)
{
    for (const node_observer *o = n->observers; o; o = o->next)
        o->changed(o->context, change, key, expires);
}

static void forget_fetch_time(node *n, const cd_key *key)
{
    cd_lru_remove(&n->fetch_times, cd_lru_find(&n->fetch_times, cd_shorten(key)));
}

static uint64_t fresh_ms(uint32_t expires)
{
    const time_t now = time(NULL);
    if (expires == CD_NEVER)
        return UINT64_MAX;
    return expires > now ? 1000 * (uint64_t)(expires - now) : 0;
}

static void add_key(node *n, const cd_key *key, uint32_t expires)
{
    if (n->resync.listed) {
        if (!listing_add(n->resync.listed, key))
            node_abandon_resync(n);
    }
    /* Observers hear only of real changes. Without one, the extra look-up is not needed. */
    const cd_entry *held = n->observers ? cd_keyset_find(node_keys(n), key) : NULL;
    if (held && held->expires == expires)
        return;
    if (!cd_publisher_add(n->publisher, key, expires))
        out_of_memory(n);
    else
        notify(n, NODE_ADDED, key, expires);
}

void node_add(node *n, const cd_key *key, uint32_t expires)
{
    n->counters.events++;
    add_key(n, key, expires);
    forget_fetch_time(n, key); /* until `fetched` says otherwise, it may be a sibling's copy */
    /* A resync lists old copies too, and a stale one says nothing of the fetch in progress. */
    if (n->leases && (!n->resync.listed || fresh_ms(expires) > 0))
        cd_leases_stored(n->leases, key, fresh_ms(expires), uv_now(n->loop));
}

void node_report_fetch(node *n, const cd_key *key, cd_fetch_event event)
{
    if (n->leases)
        cd_leases_report(n->leases, key, event, uv_now(n->loop));
}

void node_fetched(node *n, const cd_key *key, uint64_t age_ms)
{
    const uint64_t now_ms = uv_now(n->loop);
    if (age_ms > now_ms || !cd_keyset_find(node_keys(n), key))
        return;
    fetch_time *fetch = cd_lru_use(&n->fetch_times, cd_shorten(key), now_ms);
    if (fetch)
        fetch->began_ms = now_ms - age_ms;
    cd_lru_trim(&n->fetch_times, MAX_FETCH_TIMES);
}

bool node_is_awaited(const node *n, const cd_key *key)
{
    return n->leases && cd_leases_is_awaited(n->leases, key);
}

bool node_has_fresh_copy(const node *n, const cd_key *key)
{
    const cd_entry *copy = cd_keyset_find(node_keys(n), key);
    return copy && fresh_ms(copy->expires) > 0;
}

uint64_t node_copy_age_ms(const node *n, const cd_key *key)
{
    const fetch_time *fetch = cd_lru_find(&n->fetch_times, cd_shorten(key));
    return fetch ? uv_now(n->loop) - fetch->began_ms : CD_AGE_UNKNOWN;
}

void node_remove(node *n, const cd_key *key, cd_removal why)
{
    n->counters.events++;
    forget_fetch_time(n, key);
    if (n->leases)
        cd_leases_removed(n->leases, key, uv_now(n->loop));
    if (cd_publisher_remove(n->publisher, key, why))
        notify(n, NODE_REMOVED, key, 0);
}

void node_request(node *n, const cd_key *key, cd_outcome outcome)
{
    n->counters.events++;
    node_publish(n); /* the previous request is complete: its admission has arrived */
    cd_publisher_request(n->publisher, key, outcome);
    if (outcome == CD_HIT && !cd_keyset_find(node_keys(n), key))
        n->counters.hits_unknown++;
}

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

void node_purge(node *n, const cd_key *key)
{
    const uint64_t now = (uint64_t)time(NULL);
    const uint32_t until = (uint32_t)(now + n->config->live.purge_hold_s);
    n->counters.purges++;
    node_remove(n, key, CD_PURGED);
    node_report_fetch(n, key, CD_FETCH_FAILED); /* what is arriving predates the purge */
    make_room_for_hold(n, key, now);
    if (!cd_keyset_put(n->purged, key, until, &(bool){false}))
        out_of_memory(n);
    else
        notify(n, NODE_PURGED, key, until);
}

void node_outcome(node *n, slice name, bool hit)
{
    mesh_note_outcome(n->mesh, name, hit);
}

bool node_is_purged(const node *n, const cd_key *key)
{
    const cd_entry *hold = cd_keyset_find(n->purged, key);
    return hold && hold->expires > time(NULL);
}

size_t node_lookup(node *n, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS])
{
    n->counters.lookups++;
    if (node_is_purged(n, key))
        return 0;
    const size_t count = mesh_lookup(n->mesh, key, found);
    n->counters.lookups_selected += count > 0;
    return count;
}

void node_tick(node *n)
{
    if (n->counters.events != n->events_seen)
        n->event_ms = uv_now(n->loop);
    n->events_seen = n->counters.events;
    const uint32_t now = (uint32_t)time(NULL);
    cd_publisher_expire(n->publisher, now);
    cd_keyset_expire(n->purged, n->purged_shard++ % CD_SHARDS, now, ignore, NULL);
}

void node_abandon_resync(node *n)
{
    listing_free(n->resync.listed);
    n->resync = (resync){0};
}

void node_begin_resync(node *n)
{
    node_abandon_resync(n);
    if (cd_keyset_count(node_keys(n)) > 0) /* or there is nothing to sweep */
        n->resync.listed = listing_new();
}

void node_end_resync(node *n)
{
    n->resync.sweeping = n->resync.listed != NULL;
    node_sweep(n);
}

static void collect_key(void *keys, const cd_entry *entry)
{
    cd_buf_put(keys, &entry->key, sizeof entry->key);
}

bool node_sweep(node *n)
{
    resync *r = &n->resync;
    if (!r->sweeping)
        return false;
    CD_ASSERT(r->listed && r->shard < CD_SHARDS);
    cd_buf unlisted = {0};
    for (size_t keys = 0; keys < KEYS_PER_SLICE && r->shard < CD_SHARDS; r->shard++)
        keys += listing_visit_unlisted(r->listed, node_keys(n), r->shard, collect_key, &unlisted);
    for (size_t offset = 0; offset < unlisted.len; offset += sizeof(cd_key))
        node_remove(n, (const cd_key *)(unlisted.data + offset), CD_EVICTED);
    cd_buf_free(&unlisted);
    if (r->shard == CD_SHARDS)
        node_abandon_resync(n);
    return r->sweeping;
}
