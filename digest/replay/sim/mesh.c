#include <math.h>
#include <stdlib.h>

#include "digest/replay/sim/mesh_state.h"

static bool start_node(mesh *m, node *n, cd_error *err)
{
    result *r = m->result;
    n->mesh = m;
    n->index = (unsigned)(n - m->nodes);
    for (unsigned sibling = 0; sibling < m->node_count; sibling++)
        n->ranks[sibling].cost = 1;
    n->fetching = cd_keyset_new(0);
    n->keep = cd_keep_new(r->sharing.keep == CD_KEEP_UNSET ? CD_KEEP_ALWAYS : r->sharing.keep, 0);
    if (!n->fetching || !n->keep || !cache_init(&n->cache, &r->scenario->caches))
        return CD_FAIL_MEMORY(err);
    n->cache.store.victims = &m->victims;
    if (r->sharing.collapse_s > 0 && !leases_start(n))
        return CD_FAIL_MEMORY(err);
    if (!m->ops)
        return true;
    n->digest = calloc(1, m->ops->state_bytes);
    if (!n->digest)
        return CD_FAIL_MEMORY(err);
    const digest_params params = digest_params_of(m->config, r, n->index);
    return m->ops->start(n->digest, &params, err);
}

bool mesh_new(result *r, const request_stream *from, mesh **out, cd_error *err)
{
    const unsigned nodes = r->scenario->caches.nodes;
    mesh *m = calloc(1, sizeof *m + nodes * sizeof(node));
    if (!m)
        return CD_FAIL_MEMORY(err);
    *out = m;
    *m = (mesh){.result = r,
                .config = from->config,
                .batches = from->batches,
                .method = r->strategy->method,
                .ops = r->strategy->digest,
                .delay_us = (uint64_t)llround(1e6 * from->config->delay_s),
                .node_count = nodes};
    for (node *n = m->nodes; n < m->nodes + nodes; n++)
        if (!start_node(m, n, err))
            return false;
    return true;
}

void mesh_free(mesh *m)
{
    if (!m)
        return;
    for (node *n = m->nodes; n < m->nodes + m->node_count; n++) {
        if (n->digest)
            m->ops->stop(n->digest);
        free(n->digest);
        cd_leases_free(n->leases);
        cd_keep_free(n->keep);
        cd_keyset_free(n->fetching);
        cache_free(&n->cache);
    }
    for (fetch *f = LIST_FIRST(&m->fetches), *next; f; f = next) {
        next = LIST_NEXT(f, link);
        free(f);
    }
    events_free(&m->events);
    cd_buf_free(&m->victims);
    peak_free(&m->origin_peak);
    free(m);
}

static bool expire(mesh *m, node *n, cd_error *err)
{
    m->victims.len = 0;
    const uint32_t count = cache_expire(&n->cache, mesh_now_ms(m));
    if (m->victims.failed)
        return CD_FAIL_MEMORY(err);
    leases_removed(n, mesh_victims(m), count);
    if (n->digest && count > 0)
        m->ops->expire(n->digest, mesh_victims(m), count);
    return true;
}

static bool advance_clock(mesh *m, uint64_t to_us, cd_error *err)
{
    const uint64_t before_ms = mesh_now_ms(m);
    CD_ASSERT(to_us >= m->now_us);
    m->now_us = to_us;
    const uint64_t now_ms = mesh_now_ms(m);
    if (now_ms == before_ms)
        return true;
    const bool expiry_is_due = now_ms >= m->next_expiry_ms;
    if (expiry_is_due)
        m->next_expiry_ms = next_expiry_ms(now_ms);
    for (node *n = m->nodes; n < m->nodes + m->node_count; n++) {
        if (expiry_is_due && !expire(m, n, err))
            return false;
        if (n->digest && !m->ops->wait_until(n->digest, now_ms, err))
            return false;
    }
    return true;
}

static bool handle(mesh *m, const event *e, cd_error *err)
{
    if (!advance_clock(m, e->at_us, err))
        return false;
    if (e->kind != EVENT_LEASE_MESSAGE && e->kind != EVENT_LEASE_TIMER)
        return fetch_handle(m, e, err);
    leases_handle(m, e);
    return true;
}

bool mesh_step(void *self, unsigned slot, cd_error *err)
{
    mesh *m = self;
    const batch *b = &m->batches[slot];
    for (const request *r = b->requests; r < b->requests + b->count; r++) {
        const uint64_t arrival_us = 1000 * r->time_ms;
        for (event e; events_pop(&m->events, arrival_us, &e);)
            if (!handle(m, &e, err))
                return false;
        if (!advance_clock(m, arrival_us, err))
            return false;
        if (!fetch_take_request(m, b, r, err))
            return false;
    }
    if (m->events.heap.failed)
        return CD_FAIL_MEMORY(err);
    return true;
}

static void add_digest_traffic(const mesh *m, const node *n, traffic *sent)
{
    const traffic own = m->ops->finish(n->digest);
    sent->bytes += own.bytes;
    sent->messages += own.messages;
    sent->drops += own.drops;
    sent->worst_segment_bytes_per_request =
        fmax(sent->worst_segment_bytes_per_request, own.worst_segment_bytes_per_request);
    if (n->index == 0)
        sent->tuning = own.tuning;
}

static void add_lease_traffic(const node *n, lease_totals *totals)
{
    const cd_lease_counters own = cd_leases_counters(n->leases);
    totals->bytes += (double)own.sent_bytes;
    totals->waits += own.waits;
    totals->waited_ms += own.waited_ms;
    totals->timeouts += own.wait_timeouts;
}

bool mesh_finish(mesh *m, cd_error *err)
{
    for (event e; !LIST_EMPTY(&m->fetches) && events_pop(&m->events, UINT64_MAX, &e);)
        if (!handle(m, &e, err))
            return false;
    if (m->events.heap.failed)
        return CD_FAIL_MEMORY(err);
    CD_ASSERT(LIST_EMPTY(&m->fetches));

    result *r = m->result;
    r->counts = m->counts;
    r->sent = m->queries;
    r->filled = m->filled;
    r->leases.messages = m->lease_messages;
    r->leases.bytes = (double)(m->lease_messages * packet_overhead_of(m->config, r));
    for (const node *n = m->nodes; n < m->nodes + m->node_count; n++) {
        r->busiest_share = fmax(r->busiest_share, (double)n->requests / (double)m->requests);
        if (n->digest)
            add_digest_traffic(m, n, &r->sent);
        if (n->leases)
            add_lease_traffic(n, &r->leases);
    }
    if (!peak_finish(&m->origin_peak, m->requests, &r->counts.origin_peak))
        return CD_FAIL_MEMORY(err);
    return true;
}
