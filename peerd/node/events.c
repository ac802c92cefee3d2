#include "peerd/node/events.h"

#include "digest/core/assert.h"
#include "digest/util/clock.h"

enum { KEYS_PER_SLICE = 32768, MAX_FETCH_TIMES = 1 << 16 };

static void forget_fetch_time(node *n, const cd_key *key)
{
    cd_lru_remove(&n->fetch_times, cd_lru_find(&n->fetch_times, cd_shorten(key)));
}

static uint64_t fresh_ms(uint32_t expires)
{
    const time_t now = clock_unix_s();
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
    savings_note_stored(&n->savings, key, expires);
    /* Observers hear only of real changes. Without one, the extra look-up is not needed. */
    const cd_entry *held = n->observers ? cd_keyset_find(node_keys(n), key) : NULL;
    if (held && held->expires == expires)
        return;
    if (!cd_publisher_add(n->publisher, key, expires))
        node_out_of_memory(n);
    else
        node_notify(n, NODE_ADDED, key, expires);
}

static void remove_key(node *n, const cd_key *key, cd_removal why)
{
    forget_fetch_time(n, key);
    savings_note_removed(&n->savings, key);
    if (n->leases)
        cd_leases_removed(n->leases, key, uv_now(n->loop));
    if (cd_publisher_remove(n->publisher, key, why))
        node_notify(n, NODE_REMOVED, key, 0);
}

static void report_fetch(node *n, const cd_key *key, cd_fetch_event event)
{
    if (n->leases)
        cd_leases_report(n->leases, key, event, uv_now(n->loop));
}

static void record_fetch_time(node *n, const cd_key *key, uint64_t age_ms)
{
    const uint64_t now_ms = uv_now(n->loop);
    if (age_ms > now_ms || !cd_keyset_find(node_keys(n), key))
        return;
    fetch_time *fetch = cd_lru_use(&n->fetch_times, cd_shorten(key), now_ms);
    if (fetch)
        fetch->began_ms = now_ms - age_ms;
    cd_lru_trim(&n->fetch_times, MAX_FETCH_TIMES);
}

/* A fetch that was under way during a purge has stored the old object. */
static bool repeat_purge_if_outdated(node *n, const cd_key *key, uint64_t age_ms)
{
    const slice url = cd_holds_check_admission(n->holds, key, age_ms, uv_now(n->loop));
    if (url.len == 0 || !n->relay)
        return false;
    n->counters.purges_repeated++;
    remove_key(n, key, CD_PURGED);
    cd_relay_purge_here(n->relay, url);
    return true;
}

static bool is_in_doubt(const node *n, uint64_t age_ms)
{
    if (cd_keyset_count(n->purged) == 0)
        return false;
    return cd_holds_doubts(n->holds, age_ms, uv_now(n->loop), (uint32_t)clock_unix_s());
}

static void settle(node *n, uint64_t age_ms)
{
    const admission a = n->admission;
    n->admission.pending = false;
    if (is_in_doubt(n, age_ms)) {
        remove_key(n, &a.key, CD_PURGED);
        report_fetch(n, &a.key, CD_FETCH_FAILED);
        return;
    }
    if (is_in_doubt(n, CD_AGE_UNKNOWN)) /* so node_add() left it out */
        add_key(n, &a.key, a.expires);
    if (repeat_purge_if_outdated(n, &a.key, age_ms))
        return;
    record_fetch_time(n, &a.key, age_ms);
    /* A resync lists old copies too, and a stale one says nothing of the fetch in progress. */
    if (n->leases && (!a.listed || fresh_ms(a.expires) > 0))
        cd_leases_stored(n->leases, &a.key, fresh_ms(a.expires), uv_now(n->loop));
}

void node_settle(node *n)
{
    if (n->admission.pending)
        settle(n, CD_AGE_UNKNOWN);
}

void node_add(node *n, const cd_key *key, uint32_t expires)
{
    n->counters.events++;
    node_settle(n);
    if (!is_in_doubt(n, CD_AGE_UNKNOWN))
        add_key(n, key, expires);
    forget_fetch_time(n, key); /* until `fetched` says otherwise, it may be a sibling's copy */
    if (n->leases || cd_keyset_count(n->purged) > 0)
        n->admission = (admission){true, n->resync.listed != NULL, *key, expires};
}

void node_report_fetch(node *n, const cd_key *key, cd_fetch_event event)
{
    node_settle(n);
    report_fetch(n, key, event);
}

void node_fetched(node *n, const cd_key *key, uint64_t age_ms)
{
    if (n->admission.pending && cd_key_equal(key, &n->admission.key))
        settle(n, age_ms);
    else if (!repeat_purge_if_outdated(n, key, age_ms))
        record_fetch_time(n, key, age_ms);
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
    node_settle(n);
    remove_key(n, key, why);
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

void node_outcome(node *n, slice name, bool hit)
{
    n->savings.served_misses += hit;
    mesh_note_outcome(n->mesh, name, hit);
}

void node_served(node *n, const cd_key *key, uint64_t body_bytes)
{
    const cd_publisher_status p = cd_publisher_describe(n->publisher);
    const cd_entry *stored = cd_keyset_find(node_keys(n), key);
    const uint64_t capacity = p.objects > p.capacity ? p.objects : p.capacity;
    const bool saved = savings_note_served(&n->savings, key, stored, capacity);
    if (!saved || body_bytes == SIZE_UNKNOWN)
        return;
    n->savings.sized++;
    n->savings.saved_bytes += body_bytes;
}

cd_barrier node_barrier(const node *n, const cd_key *key)
{
    if (cd_keyset_count(n->purged) == 0)
        return (cd_barrier){0};
    return cd_holds_barrier(n->holds, key, (uint32_t)clock_unix_s());
}

size_t node_candidates(node *n, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS])
{
    const size_t count = mesh_lookup(n->mesh, key, found);
    n->counters.lookups++;
    n->counters.lookups_selected += count > 0;
    return count;
}

void node_note_held_miss(node *n, const cd_key *key, bool to_sibling)
{
    n->counters.held_misses++;
    n->counters.held_shared += to_sibling;
    cd_holds_note_miss(n->holds, key, to_sibling);
}

size_t node_lookup(node *n, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS])
{
    if (node_barrier(n, key).after_ms == 0)
        return node_candidates(n, key, found);
    n->counters.lookups++;
    node_note_held_miss(n, key, false);
    return 0;
}

void node_tick(node *n)
{
    if (n->counters.events != n->events_seen)
        n->event_ms = uv_now(n->loop);
    n->events_seen = n->counters.events;
    const uint32_t now = (uint32_t)clock_unix_s();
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
    node_settle(n);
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
