#include "digest/replay/sim/plan.h"

#include <stdlib.h>

enum { MIN_CHOSEN_CAPACITY = 100, ASSUMED_NODES = 2 };

/* Extra budgets for the charts. The verdict needs only some, and only for one strategy. */
static const struct {
    double budget_bytes;
    bool for_verdict;
} extra_budgets[] = {{0.6, true}, {1.25, false}, {5, false}, {10, true}};
static const char verdict_strategy[] = "cab-fp";

/* The config's lists, with the defaults filled in. */
typedef struct planner {
    sim_results *sim;
    const trace_summary *log;
    value_list capacities;
    value_list budgets;
    cd_buf results;
} planner;

/* A tenth of the sample's objects, to two significant digits. */
static bool choose_capacity(planner *p, request_stream *from, cd_error *err)
{
    if (!stream_sample(from, &p->sim->sampled_objects, err))
        return false;
    uint64_t objects = p->sim->sampled_objects / 10;
    uint64_t unit = 1;
    while (objects / unit >= 100)
        unit *= 10;
    objects -= objects % unit;
    p->capacities.values[p->capacities.count++].size =
        (cache_size){.amount = objects > MIN_CHOSEN_CAPACITY ? objects : MIN_CHOSEN_CAPACITY};
    return true;
}

/* Refuses what this log cannot answer. */
static bool check_log(const planner *p, cd_error *err)
{
    const sim_config *s = p->sim->config;
    const char *subject = s->path_count > 1 ? "one of the logs" : "the log";
    for (size_t i = 0; i < s->strategies.count; i++)
        if (!p->log->has_clock && strategy_named(s->strategies.values[i].name)->needs_clock)
            return CD_FAIL(err, CD_INVALID, "%s has no times, which %s needs; give it a --rate",
                           subject, s->strategies.values[i].name);
    for (size_t i = 0; i < s->capacities.count; i++)
        if (!p->log->has_sizes && s->capacities.values[i].size.in_bytes)
            return CD_FAIL(err, CD_INVALID, "%s has no sizes; give --capacity in objects", subject);
    if (s->spread == SPREAD_CLIENT && !p->log->has_clients)
        return CD_FAIL(err, CD_INVALID, "%s names no clients; use --spread round-robin", subject);
    return true;
}

static void add_result(planner *p, const scenario *sc, const char *name, double budget,
                       bool requested)
{
    const result r = {sc, name, strategy_named(name), budget, requested};
    cd_buf_put(&p->results, &r, sizeof r);
}

static bool is_default(const planner *p, const scenario *sc, const strategy *s)
{
    return (sc->caches.nodes > 1 ? s->default_in_mesh : s->default_alone) &&
           (!s->needs_clock || p->log->has_clock) &&
           (!s->is_static || p->sim->config->static_size_bits > 0);
}

static value_list strategies_for(const planner *p, const scenario *sc)
{
    value_list list = p->sim->config->strategies;
    const bool given = list.count > 0;
    for (size_t i = 0; !given && strategy_name(i); i++)
        if (is_default(p, sc, strategy_named(strategy_name(i))))
            list.values[list.count++].name = strategy_name(i);
    return list;
}

static bool needs_extra_budget(const planner *p, const scenario *sc, const char *name, size_t extra)
{
    const sim_results *sim = p->sim;
    const sim_config *s = sim->config;
    if (!strategy_is_peerds(strategy_named(name)) || s->budgets.count > 1 ||
        extra_budgets[extra].budget_bytes == p->budgets.values[0].number)
        return false;
    if (s->charts) /* for the chart of cost against budget */
        return sc == sim->primary || sc == sim->scenarios;
    return sc == sim->primary && s->budgets.count == 0 && s->strategies.count == 0 &&
           extra_budgets[extra].for_verdict && strcmp(name, verdict_strategy) == 0;
}

static void add_results(planner *p, const scenario *sc)
{
    const value_list strategies = strategies_for(p, sc);
    for (size_t b = 0; b < p->budgets.count; b++)
        for (size_t i = 0; i < strategies.count; i++)
            add_result(p, sc, strategies.values[i].name, p->budgets.values[b].number,
                       sc->requested);
    for (size_t extra = 0; extra < COUNT_OF(extra_budgets); extra++)
        for (size_t i = 0; i < strategies.count; i++)
            if (needs_extra_budget(p, sc, strategies.values[i].name, extra))
                add_result(p, sc, strategies.values[i].name, extra_budgets[extra].budget_bytes,
                           false);
}

static bool add_scenarios(const planner *p)
{
    sim_results *sim = p->sim;
    const sim_config *s = sim->config;
    const size_t count = s->policies.count * p->capacities.count * s->miss_penalties.count;
    sim->scenarios = calloc(count + 1, sizeof *sim->scenarios);
    if (!sim->scenarios)
        return false;
    for (size_t i = 0; i < count; i++) {
        const size_t cache_number = i / s->miss_penalties.count;
        sim->scenarios[sim->scenario_count++] = (scenario){
            .caches = {policy_named(s->policies.values[cache_number / p->capacities.count].name),
                       p->capacities.values[cache_number % p->capacities.count].size,
                       s->nodes ? (unsigned)s->nodes : 1, s->spread},
            .miss_penalty = s->miss_penalties.values[i % s->miss_penalties.count].number,
            .requested = true};
    }
    sim->primary = sim->scenarios;

    /* One cache cannot show whether to peer, so the verdict is about an assumed mesh. */
    if (s->nodes == 0 && s->strategies.count == 0) {
        scenario *assumed = &sim->scenarios[sim->scenario_count++];
        *assumed = sim->scenarios[0];
        assumed->caches.nodes = ASSUMED_NODES;
        assumed->requested = false;
        sim->primary = assumed;
    }
    return true;
}

bool plan_make(sim_results *sim, request_stream *from, cd_error *err)
{
    const sim_config *s = sim->config;
    planner p = {sim, stream_summary(from), s->capacities, s->budgets};
    if (!check_log(&p, err))
        return false;
    if (p.capacities.count == 0 && !choose_capacity(&p, from, err))
        return false;
    if (p.budgets.count == 0)
        p.budgets.values[p.budgets.count++].number = DEFAULT_BUDGET_BYTES;
    if (!add_scenarios(&p))
        return CD_FAIL_MEMORY(err);
    for (size_t i = 0; i < sim->scenario_count; i++)
        add_results(&p, &sim->scenarios[i]);
    sim->results = (result *)(void *)p.results.data;
    sim->result_count = p.results.len / sizeof(result);
    if (p.results.failed)
        return CD_FAIL_MEMORY(err);
    return true;
}
