#include "peerd/node/events.h"

#include "digest/core/assert.h"

enum { KEYS_PER_SLICE = 32768, MAX_HITS_AT_ONCE = 1 << 20 };

bool node_is_awaited(const node *n, const cd_key *key)
{
    return n->leases && cd_leases_is_awaited(n->leases, key);
}

static void count_requests(node *n, const cd_key *key, cd_outcome outcome, uint32_t count)
{
    n->counters.events += count;
    node_publish(n); /* the previous request is complete: its admission has arrived */
    uses_note(n->uses, key, count);
    for (uint32_t i = 0; i < count; i++)
        cd_publisher_request(n->publisher, key, outcome);
    if (outcome == CD_HIT && !cd_keyset_find(node_keys(n), key))
        n->counters.hits_unknown += count;
}

void node_request(node *n, const cd_key *key, cd_outcome outcome)
{
    count_requests(n, key, outcome, 1);
}

void node_request_hits(node *n, const cd_key *key, uint64_t count)
{
    count_requests(n, key, CD_HIT, count < MAX_HITS_AT_ONCE ? (uint32_t)count : MAX_HITS_AT_ONCE);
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

void node_served(node *n, const cd_key *key, slice url, uint64_t body_bytes)
{
    unshared_clear(&n->unshared, key, NOT_FETCHED);
    const cd_publisher_status p = cd_publisher_describe(n->publisher);
    const cd_entry *stored = cd_keyset_find(node_keys(n), key);
    const uint64_t capacity = p.objects > p.capacity ? p.objects : p.capacity;
    if (!savings_note_served(&n->savings, key, stored, capacity))
        return;
    host_savings *host = savings_of_host(&n->savings, url);
    host->fetches++;
    if (body_bytes == SIZE_UNKNOWN)
        return;
    n->savings.sized++;
    n->savings.saved_bytes += body_bytes;
    host->bytes += body_bytes;
}

void node_error_prevented(node *n, slice url)
{
    n->savings.errors_prevented++;
    savings_of_host(&n->savings, url)->errors_prevented++;
}

void node_unshared(node *n, unshared_kind kind, slice reason, const cd_key *key, slice url)
{
    if (url.len > 0)
        unshared_note_url(&n->unshared, url, key);
    unshared_note(&n->unshared, key, kind, reason, uv_now(n->loop));
}

uint64_t node_hits(const node *n)
{
    return cd_publisher_describe(n->publisher).total.hits + n->counters.hits_unknown;
}

json_t *node_savings(const node *n)
{
    return savings_totals(&n->savings, cd_publisher_describe(n->publisher).total.requests,
                          node_hits(n));
}

size_t node_candidates(node *n, const cd_key *key, const sibling_spec *found[MAX_SIBLINGS])
{
    const size_t count = mesh_lookup(n->mesh, key, found);
    n->counters.lookups++;
    n->counters.lookups_selected += count > 0;
    return count;
}

void node_note_held_miss(node *n, bool to_sibling)
{
    n->counters.held_misses++;
    n->counters.held_shared += to_sibling;
}

size_t node_lookup(node *n, const cd_key *key, slice name, const sibling_spec *found[MAX_SIBLINGS])
{
    if (node_barrier(n, key, name).after_ms == 0)
        return node_candidates(n, key, found);
    n->counters.lookups++;
    node_note_held_miss(n, false);
    return 0;
}

void node_tick(node *n)
{
    if (n->counters.events != n->events_seen)
        n->event_ms = uv_now(n->loop);
    n->events_seen = n->counters.events;
    cd_publisher_expire(n->publisher, node_read_clocks(n));
    cd_keyset_expire(n->purged, n->purged_shard++ % CD_SHARDS, n->outlook.unix_time, ignore, NULL);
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
