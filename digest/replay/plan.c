#include "digest/replay/plan.h"

#include <stdlib.h>

enum { MIN_CHOSEN_CAPACITY = 100, SUPPOSED_NODES = 2 };

/* Other budgets to try. A verdict makes do with a few, and with the strategy that most often wins.
 */
static const struct {
    double budget_bytes;
    bool for_verdict;
} ladder[] = {{0.6, true}, {1.25, false}, {5, false}, {10, true}};
static const char favourite[] = "cab-fp";

/* The settings' lists, with the defaults filled in. */
typedef struct planner {
    findings *found;
    const trace_summary *log;
    value_list capacities;
    value_list budgets;
    cd_buf results;
} planner;

/* A tenth of the sample's objects, to two significant digits. */
static bool choose_capacity(planner *p, intake *from, cd_error *err)
{
    if (!intake_sample(from, &p->found->sampled_objects, err))
        return false;
    uint64_t objects = p->found->sampled_objects / 10;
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
    const replay_settings *s = p->found->settings;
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

static void add_result(planner *p, const scene *sc, const char *name, double budget, bool asked)
{
    const result r = {sc, name, strategy_named(name), budget, asked};
    cd_buf_put(&p->results, &r, sizeof r);
}

static bool is_wanted(const planner *p, const scene *sc, const strategy *s)
{
    return (sc->caches.nodes > 1 ? s->usual_in_mesh : s->usual_alone) &&
           (!s->needs_clock || p->log->has_clock) &&
           (!s->is_static || p->found->settings->static_size_bits > 0);
}

static value_list strategies_for(const planner *p, const scene *sc)
{
    value_list list = p->found->settings->strategies;
    const bool given = list.count > 0;
    for (size_t i = 0; !given && strategy_name(i); i++)
        if (is_wanted(p, sc, strategy_named(strategy_name(i))))
            list.values[list.count++].name = strategy_name(i);
    return list;
}

static bool needs_rung(const planner *p, const scene *sc, const char *name, size_t rung)
{
    const findings *found = p->found;
    const replay_settings *s = found->settings;
    if (!strategy_is_peerds(strategy_named(name)) || s->budgets.count > 1 ||
        ladder[rung].budget_bytes == p->budgets.values[0].number)
        return false;
    if (s->html_path) /* for the chart of cost against budget */
        return sc == found->judged || sc == found->scenes;
    return sc == found->judged && s->budgets.count == 0 && s->strategies.count == 0 &&
           ladder[rung].for_verdict && strcmp(name, favourite) == 0;
}

static void add_results(planner *p, const scene *sc)
{
    const value_list strategies = strategies_for(p, sc);
    for (size_t b = 0; b < p->budgets.count; b++)
        for (size_t i = 0; i < strategies.count; i++)
            add_result(p, sc, strategies.values[i].name, p->budgets.values[b].number, sc->asked);
    for (size_t rung = 0; rung < COUNT_OF(ladder); rung++)
        for (size_t i = 0; i < strategies.count; i++)
            if (needs_rung(p, sc, strategies.values[i].name, rung))
                add_result(p, sc, strategies.values[i].name, ladder[rung].budget_bytes, false);
}

static bool add_scenes(const planner *p)
{
    findings *found = p->found;
    const replay_settings *s = found->settings;
    const size_t count = s->policies.count * p->capacities.count * s->miss_penalties.count;
    if (!(found->scenes = calloc(count + 1, sizeof *found->scenes)))
        return false;
    for (size_t i = 0; i < count; i++) {
        const size_t cache_number = i / s->miss_penalties.count;
        found->scenes[found->scene_count++] = (scene){
            .caches = {policy_named(s->policies.values[cache_number / p->capacities.count].name),
                       p->capacities.values[cache_number % p->capacities.count].size,
                       s->nodes ? (unsigned)s->nodes : 1, s->spread},
            .miss_penalty = s->miss_penalties.values[i % s->miss_penalties.count].number,
            .asked = true};
    }
    found->judged = found->scenes;

    /* One cache cannot show whether to peer: a sibling would have served most of its hits itself.
     */
    if (s->nodes == 0 && s->strategies.count == 0) {
        scene *supposed = &found->scenes[found->scene_count++];
        *supposed = found->scenes[0];
        supposed->caches.nodes = SUPPOSED_NODES;
        supposed->asked = false;
        found->judged = supposed;
    }
    return true;
}

bool plan_make(findings *found, intake *from, cd_error *err)
{
    const replay_settings *s = found->settings;
    planner p = {found, intake_summary(from), s->capacities, s->budgets};
    if (!check_log(&p, err) || (p.capacities.count == 0 && !choose_capacity(&p, from, err)))
        return false;
    if (p.budgets.count == 0)
        p.budgets.values[p.budgets.count++].number = DEFAULT_BUDGET_BYTES;
    if (!add_scenes(&p))
        return CD_FAIL_MEMORY(err);
    for (size_t i = 0; i < found->scene_count; i++)
        add_results(&p, &found->scenes[i]);
    found->results = (result *)(void *)p.results.data;
    found->result_count = p.results.len / sizeof(result);
    return !p.results.failed || CD_FAIL_MEMORY(err);
}
