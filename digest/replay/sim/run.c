#include "digest/replay/sim/run.h"

#include <math.h>
#include <stdlib.h>

#include "cabdigest/ranking.h"

/* RFC 2186: two headers, the requester's address, and in each direction the URL and a NUL. */
enum { ICP_FRAMING_BYTES = 20 + 20 + 4 + 2 };

enum { LOOK_AHEAD = 16 };

struct run {
    result *result;
    const mesh *caches;
    method method;
    const digest_ops *ops; /* NULL unless the method is BY_DIGEST */
    unsigned nodes;
    uint64_t now_ms;
    outcomes counts;
    uint64_t query_bytes; /* to one sibling and back */
    void *digests[MAX_NODES];
    bool ranked;
    cd_rank ranks[]; /* what each node has seen of each other one */
};

bool run_new(const sim_config *config, result *r, const mesh *caches, run **out, cd_error *err)
{
    const unsigned nodes = caches->shape.nodes;
    run *made = calloc(1, sizeof *made + (size_t)nodes * nodes * sizeof(cd_rank));
    if (!made)
        return CD_FAIL_MEMORY(err);
    *out = made;
    *made = (run){r, caches, r->strategy->method, r->strategy->digest, nodes};
    made->ranked = nodes > 1 && made->ops == &engine_digest;
    for (unsigned i = 0; i < nodes * nodes; i++)
        made->ranks[i].cost = 1;
    digest_params params = {config, r->name, caches->shape.capacity, r->budget_bytes,
                            r->scenario->miss_penalty};
    for (unsigned node = 0; made->ops && node < nodes; node++) {
        const bool wanted = node == 0 && r->requested && (config->timeline || config->charts);
        params.timeline = wanted ? &r->timeline : NULL;
        made->digests[node] = calloc(1, made->ops->state_bytes);
        if (!made->digests[node])
            return CD_FAIL_MEMORY(err);
        if (!made->ops->start(made->digests[node], &params, err))
            return false;
    }
    return true;
}

void run_free(run *r)
{
    for (unsigned node = 0; r && node < r->nodes && r->digests[node]; node++) {
        r->ops->stop(r->digests[node]);
        free(r->digests[node]);
    }
    free(r);
}

static unsigned next_node(const run *r, unsigned node)
{
    return node + 1 < r->nodes ? node + 1 : 0;
}

/* Siblings come in ring order. With one cache, that is itself. */
static uint64_t first_candidate(const run *r, const cursor *m)
{
    unsigned node = next_node(r, m->event->node);
    do {
        if (r->ops->test(r->digests[node], &m->request->key))
            return UINT64_C(1) << node;
        node = next_node(r, node);
    } while (node != m->event->node);
    return 0;
}

/* The sibling that peerd would select first. It then learns whether that one had the object. */
static uint64_t best_candidate(run *r, const cursor *m)
{
    const unsigned own = m->event->node;
    unsigned nodes[MAX_NODES];
    cd_rank *ranks[MAX_NODES];
    size_t order[MAX_NODES];
    size_t count = 0;
    for (unsigned node = next_node(r, own); node != own; node = next_node(r, node)) {
        if (r->ops->test(r->digests[node], &m->request->key)) {
            nodes[count] = node;
            ranks[count++] = &r->ranks[own * r->nodes + node];
        }
    }
    if (count == 0 || cd_rank_order(ranks, count, r->result->scenario->miss_penalty, order) == 0)
        return 0;
    const uint64_t chosen = UINT64_C(1) << nodes[order[0]];
    cd_rank_observe(ranks[order[0]], (m->event->holders & chosen) != 0);
    return chosen;
}

/* A bit for each cache. They are asked at once: after a false hit comes the origin. */
static uint64_t select_siblings(run *r, const cursor *m)
{
    if (r->ranked)
        return best_candidate(r, m);
    switch (r->method) {
    case BY_DIGEST:
        return first_candidate(r, m);
    case BY_QUERYING_ONE:
        return UINT64_C(1) << next_node(r, m->event->node);
    case BY_QUERYING_ALL:
        return UINT64_MAX;
    case BY_ORACLE:
        return m->event->holders;
    default:
        return 0;
    }
}

static void count_lookup(run *r, const cursor *m, double size_bytes)
{
    outcomes *c = &r->counts;
    c->hits += m->event->hit;
    if (m->event->hit && r->nodes > 1)
        return;
    const uint64_t asked = select_siblings(r, m);
    const bool served = (asked & m->event->holders) != 0;
    c->queries += asked != 0;
    c->sibling_hits += served;
    c->false_positives += (asked != 0) & !served & (r->method != BY_QUERYING_ALL);
    c->false_negatives += (m->event->holders != 0) & !served;
    c->origin_fetches += !served;
    c->sibling_bytes += served * size_bytes;
    c->origin_bytes += !served * size_bytes;
    if (r->method == BY_QUERYING_ALL) /* a numbered block has no URL, and goes by its key */
        r->query_bytes +=
            ICP_FRAMING_BYTES + 2U * (m->request->url_len ? m->request->url_len : CD_KEY_BYTES);
}

/* A forwarded object passes between two nodes, whether or not its owner had it. */
static void count_forwarding(outcomes *c, const cache_event *event, double size_bytes)
{
    c->hits += event->hit & !event->forwarded;
    c->queries += event->forwarded;
    c->sibling_hits += event->hit & event->forwarded;
    c->origin_fetches += !event->hit;
    c->sibling_bytes += event->forwarded * size_bytes;
    c->origin_bytes += !event->hit * size_bytes;
}

static bool advance_clock(run *r, uint64_t time_ms, cd_error *err)
{
    if (time_ms <= r->now_ms)
        return true;
    r->now_ms = time_ms;
    for (unsigned node = 0; node < r->nodes; node++)
        if (!r->ops->wait_until(r->digests[node], time_ms, err))
            return false;
    return true;
}

/* Tells a lone cache's digest what is coming, so that its cache misses overlap. */
static void look_ahead(const run *r, cursor m, const event_batch *events)
{
    cd_key keys[2 * LOOK_AHEAD];
    size_t count = 0;
    for (unsigned i = 0; i < LOOK_AHEAD && cursor_valid(&m, events); i++, cursor_advance(&m)) {
        keys[count++] = m.request->key;
        if (m.event->evictions > 0)
            keys[count++] = m.victims[0];
    }
    r->ops->expect(r->digests[0], keys, count);
}

bool run_step(void *self, unsigned slot, cd_error *err)
{
    run *r = self;
    const event_batch *events = &r->caches->slots[slot];
    const bool looks_ahead = r->ops && r->ops->expect && r->nodes == 1;
    for (cursor m = cursor_first(events); cursor_valid(&m, events); cursor_advance(&m)) {
        const double size_bytes = (double)batch_size_bytes(events->batch, m.request);
        if (looks_ahead && m.number % LOOK_AHEAD == 0)
            look_ahead(r, m, events);
        if (r->ops && !advance_clock(r, m.request->time_ms, err))
            return false;
        if (r->method == BY_HASHING)
            count_forwarding(&r->counts, m.event, size_bytes);
        else
            count_lookup(r, &m, size_bytes);
        if (r->ops && !r->ops->observe(r->digests[m.event->node], &m, err))
            return false;
    }
    return true;
}

void run_finish(run *r)
{
    traffic *sent = &r->result->sent;
    r->result->counts = r->counts;
    sent->bytes = (double)r->query_bytes;
    for (unsigned node = 0; r->ops && node < r->nodes; node++) {
        const traffic own = r->ops->finish(r->digests[node]);
        sent->bytes += own.bytes;
        sent->drops += own.drops;
        sent->worst_segment_bytes_per_request =
            fmax(sent->worst_segment_bytes_per_request, own.worst_segment_bytes_per_request);
        if (node == 0)
            sent->tuning = own.tuning;
    }
}
