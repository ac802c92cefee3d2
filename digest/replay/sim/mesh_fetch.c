/* A request's way through a mesh: to a cache, then perhaps to a sibling, then to the origin. */
#include <math.h>
#include <stdlib.h>

#include "digest/core/mix.h"
#include "digest/replay/sim/mesh_state.h"

/* RFC 2186: two headers, the requester's address, and in each direction the URL and a NUL. */
enum { ICP_FRAMING_BYTES = 20 + 20 + 4 + 2, ICP_MESSAGES = 2 };

/* Choosing a sibling. */

static bool says_yes(const mesh *m, const node *asker, const node *sibling, const cd_key *key)
{
    switch (m->method) {
    case BY_DIGEST:
        return m->ops->test(sibling->digest, key);
    case BY_QUERYING_ONE:
        return sibling->index == (asker->index + 1) % m->node_count;
    default:
        return node_has_fresh(sibling, key);
    }
}

/* Those that peerd would select, best first. Returns how many they are. */
static size_t rank(const fetch *f, unsigned *siblings, size_t count)
{
    cd_rank *ranks[MAX_NODES];
    uint64_t ids[MAX_NODES];
    size_t order[MAX_NODES];
    for (size_t i = 0; i < count; i++) {
        ranks[i] = &f->node->ranks[siblings[i]];
        ids[i] = siblings[i];
    }
    const double miss_penalty = f->node->mesh->result->scenario->miss_penalty;
    const size_t selected = cd_rank_select(&f->request.key, ranks, ids, count, miss_penalty, order);
    for (size_t i = 0; i < selected; i++)
        siblings[i] = (unsigned)ids[order[i]];
    return selected;
}

/* The siblings that are worth asking. Only peerd ranks them; others take them in ring order. */
static size_t find_candidates(const mesh *m, const fetch *f, unsigned *siblings)
{
    size_t count = 0;
    for (unsigned step = 1; step < m->node_count; step++) {
        const unsigned sum = f->node->index + step;
        const node *sibling = &m->nodes[sum < m->node_count ? sum : sum - m->node_count];
        if (says_yes(m, f->node, sibling, &f->request.key))
            siblings[count++] = sibling->index;
    }
    return count > 0 && m->ops == &engine_digest ? rank(f, siblings, count) : count;
}

/* The steps of a fetch. */

static bool sibling_has(const mesh *m, const fetch *f)
{
    for (const node *n = m->nodes; n < m->nodes + m->node_count; n++)
        if (n != f->node && node_has_fresh(n, &f->request.key))
            return true;
    return false;
}

static void count_origin_fetch(mesh *m, uint64_t size_bytes)
{
    m->counts.origin_fetches++;
    m->counts.origin_bytes += (double)size_bytes;
    peak_count(&m->origin_peak, mesh_now_ms(m), m->requests, 1);
}

static void ask_origin(mesh *m, fetch *f)
{
    count_origin_fetch(m, f->size_bytes);
    if (m->method != BY_HASHING)
        m->counts.false_negatives += sibling_has(m, f);
    f->sibling = NO_NODE;
    mesh_schedule(m, f->origin_us, EVENT_ORIGIN_RESPONSE, f);
}

static void ask_source(mesh *m, fetch *f)
{
    if (f->sibling == NO_NODE) {
        ask_origin(m, f);
        return;
    }
    m->counts.queries += m->method != BY_QUERYING_ALL;
    mesh_schedule(m, m->delay_us, EVENT_SIBLING_ASKED, f);
}

/* The source is known a round trip later. A numbered block has no URL, and goes by its key. */
static void query_all(mesh *m, fetch *f)
{
    const unsigned url_bytes = f->request.url_len ? f->request.url_len : CD_KEY_BYTES;
    m->counts.queries++;
    m->queries.messages += ICP_MESSAGES;
    m->queries.bytes +=
        (double)(ICP_FRAMING_BYTES + ICP_MESSAGES * (url_bytes + m->config->packet_overhead_bytes));
    mesh_schedule(m, 2 * m->delay_us, EVENT_SOURCE_CHOSEN, f);
}

static void choose_source(mesh *m, fetch *f)
{
    if (m->method == BY_ORIGIN_ONLY || m->method == BY_HASHING) {
        ask_origin(m, f);
        return;
    }
    unsigned candidates[MAX_NODES];
    const size_t count = find_candidates(m, f, candidates);
    f->sibling = count > 0 ? candidates[0] : NO_NODE;
    if (f->node->leases)
        leases_acquire(f, candidates, count);
    else if (m->method == BY_QUERYING_ALL)
        query_all(m, f);
    else
        ask_source(m, f);
}

/* As in the proxies, this is a use of the holder's copy, and it does not extend the lifetime. */
static bool serve_sibling(mesh *m, fetch *f)
{
    cache *holder = &m->nodes[f->sibling].cache;
    const object_id id = store_find(&holder->store, &f->request.key);
    const bool hit = cache_is_fresh(holder, id, mesh_now_ms(m));
    mesh_schedule(m, m->delay_us, hit ? EVENT_SIBLING_HIT : EVENT_SIBLING_MISS, f);
    if (!hit)
        return true;
    f->expires_ms = expiry_of(&holder->store.expiries, id);
    return cache_serve(holder, id, f->request.size_bytes);
}

static void take_false_hit(mesh *m, fetch *f)
{
    m->counts.false_positives++;
    cd_rank_observe(&f->node->ranks[f->sibling], false);
    if (f->node->leases && !f->retried) {
        f->retried = true;
        leases_acquire(f, NULL, 0);
    } else {
        ask_origin(m, f);
    }
}

/* Tells a node's digest of a request that it has answered. */
static bool publish(const node *n, const served_request *served, cd_error *err)
{
    if (!n->digest)
        return true;
    return n->mesh->ops->observe(n->digest, served, err);
}

/* Ends the fetch, and frees it. */
static bool complete(mesh *m, fetch *f, bool keep, cd_error *err)
{
    node *n = f->node;
    const cd_key *key = &f->request.key;
    const response fetched = {key, f->size_bytes, f->expires_ms};
    served_request served = {&f->request, f->number, mesh_now_ms(m)};
    m->victims.len = 0;
    if (keep &&
        !cache_admit(&n->cache, &fetched, store_find(&n->cache.store, key), &served.admitted))
        return CD_FAIL_MEMORY(err);
    if (m->victims.failed)
        return CD_FAIL_MEMORY(err);
    served.victims = mesh_victims(m);
    served.evictions = (uint32_t)(m->victims.len / sizeof(cd_key));
    m->filled |= served.evictions > 0;
    leases_removed(n, served.victims, served.evictions);
    leases_fetched(f);
    const bool published = publish(n, &served, err);
    cd_keyset_remove(n->fetching, key, NULL);
    LIST_REMOVE(f, link);
    free(f);
    return published;
}

static bool take_sibling_copy(mesh *m, fetch *f, cd_error *err)
{
    node *n = f->node;
    const cache_store *store = &n->cache.store;
    m->counts.sibling_hits++;
    m->counts.sibling_bytes += (double)f->size_bytes;
    cd_rank_observe(&n->ranks[f->sibling], true);
    const uint64_t objects = store->count - store->weights[GHOSTS];
    const uint64_t weight = n->cache.in_bytes ? f->size_bytes : 1;
    const bool fits = m->result->sharing.keep == CD_KEEP_HOT &&
                      store_cached_weight(store) + weight <= store->capacity;
    return complete(m, f, cd_keep_decide(n->keep, &f->request.key, objects) || fits, err);
}

bool fetch_handle(mesh *m, const event *e, cd_error *err)
{
    fetch *f = e->fetch;
    switch (e->kind) {
    case EVENT_SOURCE_CHOSEN:
        ask_source(m, f);
        return true;
    case EVENT_SIBLING_ASKED:
        if (!serve_sibling(m, f))
            return CD_FAIL_MEMORY(err);
        return true;
    case EVENT_SIBLING_MISS:
        take_false_hit(m, f);
        return true;
    case EVENT_SIBLING_HIT:
        return take_sibling_copy(m, f, err);
    default:
        CD_ASSERT(e->kind == EVENT_ORIGIN_RESPONSE);
        f->expires_ms = request_expires_ms(m->config, &f->request, mesh_now_ms(m));
        return complete(m, f, true, err);
    }
}

/* A request arrives. */

static unsigned arrival_node(const mesh *m, const request *r)
{
    switch (m->result->scenario->caches.spread) {
    case SPREAD_CLIENT:
        return cd_scale(cd_mix(r->client), m->node_count);
    case SPREAD_FILE:
        return r->file % m->node_count;
    default:
        return (unsigned)(m->requests % m->node_count);
    }
}

/* No node joins or leaves, so any even hash is as good as a ring with many points. */
static unsigned hashed_node(const mesh *m, const request *r)
{
    return cd_scale(cd_mix(cd_key_half(&r->key, 0)), m->node_count);
}

static bool start_fetch(node *n, const batch *b, const request *r, cd_error *err)
{
    mesh *m = n->mesh;
    fetch *f = malloc(sizeof *f);
    if (!f)
        return CD_FAIL_MEMORY(err);
    *f = (fetch){.node = n,
                 .request = *r,
                 .number = m->requests,
                 .size_bytes = batch_size_bytes(b, r),
                 .origin_us = (uint64_t)llround(1e6 * request_origin_s(m->config, b, r))};
    LIST_INSERT_HEAD(&m->fetches, f, link);
    choose_source(m, f);
    return true;
}

bool fetch_take_request(mesh *m, const batch *b, const request *r, cd_error *err)
{
    const unsigned arrival = arrival_node(m, r);
    node *n = &m->nodes[m->method == BY_HASHING ? hashed_node(m, r) : arrival];
    const bool forwarded = n->index != arrival;
    const served_request served = {r, ++m->requests, r->time_ms};
    m->nodes[arrival].requests++;
    if (forwarded) { /* the object passes between two nodes, whether or not its owner has it */
        m->counts.queries++;
        m->counts.sibling_bytes += (double)batch_size_bytes(b, r);
    }
    if (r->caching.cacheable == CACHEABLE_NO) {
        count_origin_fetch(m, batch_size_bytes(b, r));
        return publish(n, &served, err);
    }

    const object_id id = store_find(&n->cache.store, &r->key);
    if (cache_is_fresh(&n->cache, id, r->time_ms)) {
        if (!cache_serve(&n->cache, id, r->size_bytes))
            return CD_FAIL_MEMORY(err);
    } else {
        bool is_first;
        if (!cd_keyset_put(n->fetching, &r->key, CD_NEVER, &is_first))
            return CD_FAIL_MEMORY(err);
        if (is_first)
            return start_fetch(n, b, r, err);
        m->counts.collapsed++; /* the proxy makes it wait for the fetch in flight */
    }
    m->counts.hits += !forwarded;
    m->counts.sibling_hits += forwarded;
    return publish(n, &served, err);
}
