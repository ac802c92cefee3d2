#include "digest/replay/experiment.h"

#include <inttypes.h>
#include <stdlib.h>

enum { BATCH = 4096, SAMPLE = 1000000, MIN_CHOSEN_CAPACITY = 100 };

typedef struct experiment {
    replay_settings settings; /* with the defaults filled in */
    findings *found;
    trace *trace;
    request *requests;
    cache_event events[BATCH];
    void *caches[MAX_VALUES]; /* one for each capacity */
    void **states;            /* one for each result */
} experiment;

/* A tenth of the sample's objects, to two significant digits. */
static bool choose_capacity(experiment *e, size_t sampled, cd_error *err)
{
    cd_keyset *seen = cd_keyset_new(0);
    bool ok = seen != NULL;
    for (size_t i = 0; ok && i < sampled; i++)
        ok = cd_keyset_put(seen, &e->requests[i].key, CD_NEVER, &(bool){false}) != NULL;
    e->found->sampled_objects = ok ? cd_keyset_count(seen) : 0;
    cd_keyset_free(seen);

    uint64_t capacity = e->found->sampled_objects / 10;
    uint64_t unit = 1;
    while (capacity / unit >= 100)
        unit *= 10;
    capacity -= capacity % unit;
    e->settings.capacities.values[0].count =
        capacity > MIN_CHOSEN_CAPACITY ? capacity : MIN_CHOSEN_CAPACITY;
    e->settings.capacities.count = 1;
    return ok || CD_FAIL_MEMORY(err);
}

static bool choose_strategies(experiment *e, cd_error *err)
{
    value_list *list = &e->settings.strategies;
    const bool has_clock = trace_summarise(e->trace)->has_clock;
    for (size_t i = 0; i < list->count; i++)
        if (!has_clock && strategy_named(list->values[i].name)->needs_clock)
            return CD_FAIL(err, CD_INVALID, "%s has no times, which %s needs; give it a --rate",
                           e->settings.paths[0], list->values[i].name);
    const bool given = list->count > 0;
    for (size_t i = 0; !given && strategy_name(i); i++)
        if (has_clock || !strategy_named(strategy_name(i))->needs_clock)
            list->values[list->count++].name = strategy_name(i);
    return true;
}

static bool start_runs(experiment *e, cd_error *err)
{
    const replay_settings *s = &e->settings;
    const size_t per_cache = s->budgets.count * s->strategies.count;
    const size_t count = s->capacities.count * per_cache;
    e->found->results = calloc(count + 1, sizeof *e->found->results);
    e->states = calloc(count + 1, sizeof *e->states);
    if (!e->found->results || !e->states)
        return CD_FAIL_MEMORY(err);
    for (size_t i = 0; i < s->capacities.count; i++)
        if (!(e->caches[i] = policy_lru.create((uint32_t)s->capacities.values[i].count)))
            return CD_FAIL_MEMORY(err);
    for (size_t i = 0; i < count; i++) {
        result *r = &e->found->results[e->found->result_count++];
        r->params = (strategy_params){
            .name = s->strategies.values[i % s->strategies.count].name,
            .capacity = (uint32_t)s->capacities.values[i / per_cache].count,
            .budget_bytes = s->budgets.values[i % per_cache / s->strategies.count].number,
            .idle_bytes_per_s = s->idle_rate,
            .miss_penalty = s->miss_penalty,
            .accounting = strcmp(s->accounting, "model") == 0 ? CD_ACCOUNT_MODEL : CD_ACCOUNT_WIRE,
        };
        r->strategy = strategy_named(r->params.name);
        if (r->strategy->create && !(e->states[i] = r->strategy->create(&r->params, err)))
            return false;
    }
    return true;
}

static bool play_batch(experiment *e, const request *batch, size_t count, cd_error *err)
{
    const size_t per_cache = e->settings.budgets.count * e->settings.strategies.count;
    for (size_t run = 0, caches_played = 0; run < e->found->result_count; run++) {
        const bool next_cache = run == caches_played * per_cache;
        for (size_t i = 0; next_cache && i < count; i++)
            if (!policy_lru.access(e->caches[caches_played], &batch[i].key, &e->events[i]))
                return CD_FAIL_MEMORY(err);
        caches_played += next_cache;
        result *r = &e->found->results[run];
        for (size_t i = 0; i < count; i++) {
            const bool hit = e->events[i].hit;
            bool said_yes;
            if (!r->strategy->step(e->states[run], &batch[i], &e->events[i], &said_yes, err))
                return false;
            r->hits += hit;
            r->false_positives += said_yes & !hit;
            r->false_negatives += hit & !said_yes;
        }
    }
    return true;
}

static void conclude(result *r, const void *state, uint64_t requests)
{
    const uint64_t served = r->hits - r->false_negatives;
    const double asked = (double)(served + r->false_positives);
    r->cost = (asked + r->params.miss_penalty * (double)(requests - served)) / (double)requests;
    if (r->strategy->report)
        r->sent = r->strategy->report(state);
    r->bytes_per_request = r->sent.bytes / (double)requests;
    if (r->sent.worst_segment_bytes_per_request <= 0)
        r->sent.worst_segment_bytes_per_request = r->bytes_per_request;
}

static bool play(experiment *e, cd_error *err)
{
    const bool sampling = e->settings.capacities.count == 0;
    size_t count = sampling ? SAMPLE : BATCH;
    e->requests = calloc(count, sizeof *e->requests);
    if (!e->trace || !e->requests)
        return CD_FAIL_MEMORY(err);
    if (!trace_read(e->trace, e->requests, count, &count, err))
        return false;
    if ((sampling && !choose_capacity(e, count, err)) || !choose_strategies(e, err) ||
        !start_runs(e, err))
        return false;
    while (count > 0) {
        for (size_t done = 0; done < count; done += BATCH)
            if (!play_batch(e, e->requests + done, count - done < BATCH ? count - done : BATCH,
                            err))
                return false;
        if (!trace_read(e->trace, e->requests, BATCH, &count, err))
            return false;
    }
    e->found->trace = *trace_summarise(e->trace);
    for (size_t i = 0; i < e->found->result_count; i++)
        conclude(&e->found->results[i], e->states[i], e->found->trace.requests);
    return true;
}

bool experiment_run(const replay_settings *settings, findings *found, cd_error *err)
{
    *found = (findings){0};
    experiment *e = calloc(1, sizeof *e);
    if (!e)
        return CD_FAIL_MEMORY(err);
    e->settings = *settings;
    e->found = found;
    e->trace = trace_new(&settings->trace, settings->paths, settings->path_count, err);
    const bool ok = e->trace && play(e, err);

    for (size_t i = 0; i < found->result_count; i++)
        if (e->states[i])
            found->results[i].strategy->destroy(e->states[i]);
    for (size_t i = 0; i < MAX_VALUES && e->caches[i]; i++)
        policy_lru.destroy(e->caches[i]);
    trace_free(e->trace);
    free(e->states);
    free(e->requests);
    free(e);
    return ok;
}
