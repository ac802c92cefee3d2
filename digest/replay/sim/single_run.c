#include "digest/replay/sim/single_run.h"

#include <stdlib.h>

#include "digest/replay/sim/peak.h"

enum { LOOK_AHEAD = 32 };

struct single_run {
    result *result;
    const single_cache *played;
    method method;
    const digest_ops *ops; /* NULL unless the method is BY_DIGEST */
    void *digest;
    bool has_clock;
    uint64_t now_ms;
    uint64_t lookups[2][2]; /* by whether the cache was asked, and whether it had the object */
    double bytes[2];        /* by whether the cache served them */
    peak_meter origin_peak;
};

bool single_run_new(result *r, const single_cache *played, single_run **out, cd_error *err)
{
    single_run *run = calloc(1, sizeof *run);
    if (!run)
        return CD_FAIL_MEMORY(err);
    *out = run;
    *run = (single_run){r, played, r->strategy->method, r->strategy->digest};
    run->has_clock = played->has_clock;
    if (!run->ops)
        return true;
    const digest_params params = digest_params_of(played->config, r, 0);
    run->digest = calloc(1, run->ops->state_bytes);
    if (!run->digest)
        return CD_FAIL_MEMORY(err);
    return run->ops->start(run->digest, &params, err);
}

void single_run_free(single_run *run)
{
    if (!run)
        return;
    if (run->digest)
        run->ops->stop(run->digest);
    free(run->digest);
    peak_free(&run->origin_peak);
    free(run);
}

static bool asks_cache(const single_run *run, const cursor *m)
{
    if (run->ops)
        return run->ops->test(run->digest, &m->request->key);
    switch (run->method) {
    case BY_QUERYING_ONE:
        return true;
    case BY_ORACLE:
        return m->event->hit;
    default:
        return false;
    }
}

/* Outcomes are unpredictable, so they are counted without branches. */
static void count_lookup(single_run *run, const cursor *m, const batch *b)
{
    const bool asked = asks_cache(run, m);
    const bool served = asked & m->event->hit;
    run->lookups[asked][m->event->hit]++;
    if (b->mean_size_bytes > 0)
        run->bytes[served] += (double)batch_size_bytes(b, m->request);
    if (run->has_clock)
        peak_count(&run->origin_peak, m->request->time_ms, m->number, !served);
}

/* Tells the digest what is coming, so that its cache misses overlap. */
static void look_ahead(const single_run *run, const cursor *m, const event_batch *events)
{
    const size_t requests_left = events->batch->count - (size_t)(m->event - events->events);
    const size_t requests = requests_left < LOOK_AHEAD ? requests_left : LOOK_AHEAD;
    cd_key keys[2 * LOOK_AHEAD];
    size_t victims = 0;
    for (size_t i = 0; i < requests; i++) {
        keys[i] = m->request[i].key;
        victims += m->event[i].evictions > 0;
    }
    memcpy(keys + requests, cursor_evicted(m), victims * sizeof *keys);
    run->ops->expect(run->digest, keys, requests + victims);
}

/* Brings the digest up to just before a request. */
static bool advance_digest(single_run *run, const cursor *m, cd_error *err)
{
    const uint64_t time_ms = m->request->time_ms;
    if (time_ms <= run->now_ms)
        return true;
    run->now_ms = time_ms;
    if (m->event->expirations > 0)
        run->ops->expire(run->digest, m->expired, m->event->expirations);
    return run->ops->wait_until(run->digest, time_ms, err);
}

bool single_run_step(void *self, unsigned slot, cd_error *err)
{
    single_run *run = self;
    const event_batch *events = &run->played->slots[slot];
    const bool looks_ahead = run->ops && run->ops->expect;
    for (cursor m = cursor_first(events); cursor_valid(&m, events); cursor_advance(&m)) {
        if (looks_ahead && m.number % LOOK_AHEAD == 0)
            look_ahead(run, &m, events);
        if (run->ops && !advance_digest(run, &m, err))
            return false;
        count_lookup(run, &m, events->batch);
        const served_request served = {m.request,          m.number,           m.request->time_ms,
                                       cursor_evicted(&m), m.event->evictions, m.event->admitted};
        if (run->ops && !run->ops->observe(run->digest, &served, err))
            return false;
    }
    return true;
}

bool single_run_finish(single_run *run, uint64_t requests, cd_error *err)
{
    result *r = run->result;
    const uint64_t served = run->lookups[true][true];
    r->counts = (outcomes){.hits = served + run->lookups[false][true],
                           .queries = served + run->lookups[true][false],
                           .sibling_hits = served,
                           .false_positives = run->lookups[true][false],
                           .false_negatives = run->lookups[false][true],
                           .origin_fetches = requests - served,
                           .sibling_bytes = run->bytes[true],
                           .origin_bytes = run->bytes[false]};
    if (run->ops)
        r->sent = run->ops->finish(run->digest);
    if (!peak_finish(&run->origin_peak, requests, &r->counts.origin_peak))
        return CD_FAIL_MEMORY(err);
    return true;
}
