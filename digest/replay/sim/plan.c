#include "digest/replay/sim/plan.h"

#include <stdlib.h>

#include "digest/util/recommended.h"

enum { MIN_CHOSEN_CAPACITY = 100, ASSUMED_NODES = 2 };

/* Extra budgets for the charts. The verdict needs only some, and only for one strategy. */
static const struct {
    double budget_bytes;
    bool for_verdict;
} extra_budgets[] = {{0.6, true}, {1.25, false}, {5, false}, {10, true}};
static const char verdict_strategy[] = RECOMMENDED_STRATEGY;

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

/* The first option that means nothing without times, or NULL. */
static const char *option_needing_clock(const sim_config *s)
{
    if (s->collapse_s > 0)
        return "--collapse";
    if (s->origin_time_s > 0)
        return "--origin-time";
    if (s->delay_s > 0)
        return "--delay";
    return s->ttl_s > 0 ? "--ttl" : NULL;
}

/* Refuses what this log cannot answer. */
static bool check_log(const planner *p, cd_error *err)
{
    const sim_config *s = p->sim->config;
    const char *subject = s->path_count > 1 ? "one of the logs" : "the log";
    if (!p->log->has_clock && option_needing_clock(s))
        return CD_FAIL(err, CD_INVALID, "%s has no times, which %s needs; give it a --rate",
                       subject, option_needing_clock(s));
    for (size_t i = 0; i < s->strategies.count; i++)
        if (!p->log->has_clock && strategy_named(s->strategies.values[i].name)->needs_clock)
            return CD_FAIL(err, CD_INVALID, "%s has no times, which %s needs; give it a --rate",
                           subject, s->strategies.values[i].name);
    for (size_t i = 0; i < s->capacities.count; i++)
        if (!p->log->has_sizes && s->capacities.values[i].size.in_bytes)
            return CD_FAIL(err, CD_INVALID, "%s has no sizes; give --capacity in objects", subject);
    if (!p->log->has_sizes && is_given(s->origin_price_per_gb))
        return CD_FAIL(err, CD_INVALID, "%s has no sizes, which --price-per-gb needs", subject);
    if (s->spread == SPREAD_CLIENT && !p->log->has_clients)
        return CD_FAIL(err, CD_INVALID, "%s names no clients; use --spread round-robin", subject);
    return true;
}

static sharing sharing_given(const sim_config *s)
{
    return (sharing){is_given(s->collapse_s) ? s->collapse_s : 0, s->keep};
}

/* Unless the strategies are named, the verdict starts from what `digestctl setup` writes. */
static sharing sharing_advised(const planner *p)
{
    const sim_config *s = p->sim->config;
    sharing advised = sharing_given(s);
    if (s->strategies.count > 0 || p->sim->primary->caches.nodes == 1)
        return advised;
    if (!is_given(s->collapse_s) && p->log->has_clock)
        advised.collapse_s = RECOMMENDED_COLLAPSE_S;
    if (s->keep == CD_KEEP_UNSET)
        advised.keep = CD_KEEP_ALWAYS;
    if (s->packet_overhead_bytes == 0 && !config_uses_model(s))
        advised.packet_overhead_bytes = RECOMMENDED_PACKET_OVERHEAD;
    return advised;
}

/* As much of `wanted` as a strategy can do. A stock proxy keeps every copy, or none. */
static sharing sharing_for(const scenario *sc, const strategy *s, sharing wanted)
{
    if (sc->caches.nodes == 1 || !strategy_takes_copies(s))
        return (sharing){0};
    if (!s->may_lease)
        return (sharing){.keep = wanted.keep == CD_KEEP_NEVER ? CD_KEEP_NEVER : CD_KEEP_UNSET};
    if (!strategy_is_peerds(s))
        wanted.packet_overhead_bytes = 0;
    return wanted;
}

static result result_for(const scenario *sc, const char *name, double budget, sharing wanted)
{
    const strategy *s = strategy_named(name);
    return (result){sc, name, s, budget, sharing_for(sc, s, wanted)};
}

/* Adds a result for the verdict or a chart, unless it is planned already. */
static void add_further(planner *p, result r)
{
    const result *planned = (const void *)p->results.data;
    for (size_t i = 0; i < p->results.len / sizeof r; i++)
        if (planned[i].scenario == r.scenario && strcmp(planned[i].name, r.name) == 0 &&
            planned[i].budget_bytes == r.budget_bytes &&
            same_sharing(planned[i].sharing, r.sharing))
            return;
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

/* What the verdict on a mesh compares: its bounds, and peerd with the settings to advise. */
static void add_verdict_results(planner *p, const scenario *sc)
{
    const sim_config *s = p->sim->config;
    const sharing advised = p->sim->advised;
    const double budget = p->budgets.values[0].number;
    for (size_t b = 0; s->strategies.count == 0 && b < p->budgets.count; b++)
        add_further(p, result_for(sc, verdict_strategy, p->budgets.values[b].number, advised));
    sharing hot = advised;
    hot.keep = CD_KEEP_HOT;
    if (advised.keep != s->keep)
        add_further(p, result_for(sc, verdict_strategy, budget, hot));
    add_further(p, result_for(sc, "none", budget, advised));
    add_further(p, result_for(sc, "perfect", budget, advised));
}

static void add_extra_budgets(planner *p, const scenario *sc, const value_list *strategies,
                              sharing usual)
{
    const sim_results *sim = p->sim;
    const sim_config *s = sim->config;
    const bool charted = s->charts && (sc == sim->primary || sc == sim->scenarios);
    const bool advising = sc == sim->primary && s->strategies.count == 0;
    for (size_t extra = 0; extra < COUNT_OF(extra_budgets); extra++) {
        const double budget = extra_budgets[extra].budget_bytes;
        for (size_t i = 0; charted && i < strategies->count; i++)
            if (strategy_is_peerds(strategy_named(strategies->values[i].name)))
                add_further(p, result_for(sc, strategies->values[i].name, budget, usual));
        if (advising && (charted || (s->budgets.count == 0 && extra_budgets[extra].for_verdict)))
            add_further(p, result_for(sc, verdict_strategy, budget, sim->advised));
    }
}

static void add_results(planner *p, const scenario *sc)
{
    const value_list strategies = strategies_for(p, sc);
    const sharing usual = sc->requested ? sharing_given(p->sim->config) : p->sim->advised;
    for (size_t b = 0; b < p->budgets.count; b++) {
        for (size_t i = 0; i < strategies.count; i++) {
            result r =
                result_for(sc, strategies.values[i].name, p->budgets.values[b].number, usual);
            r.requested = sc->requested;
            cd_buf_put(&p->results, &r, sizeof r);
        }
    }
    if (sc == p->sim->primary && sc->caches.nodes > 1)
        add_verdict_results(p, sc);
    if (p->budgets.count == 1)
        add_extra_budgets(p, sc, &strategies, usual);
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
    sim->advised = sharing_advised(&p);
    for (size_t i = 0; i < sim->scenario_count; i++)
        add_results(&p, &sim->scenarios[i]);
    sim->results = (result *)(void *)p.results.data;
    sim->result_count = p.results.len / sizeof(result);
    if (p.results.failed)
        return CD_FAIL_MEMORY(err);
    return true;
}
