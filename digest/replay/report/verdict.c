#include "digest/replay/report/verdict.h"

#include <math.h>

#include "digest/replay/report/assumptions.h"
#include "digest/util/recommended.h"

#define FEW_MISSES 0.005 /* of the requests: with fewer misses, peering is not worth a daemon */
#define MIN_GAIN 0.03    /* of the cost without peering: nor is it for a smaller gain */
#define GOOD_ENOUGH 0.95 /* of the best gain: a budget that gets this much is not raised */
#define MIN_LEAD 0.01    /* a baseline wins only by this much */

/* The primary scenario's results, and its bounds. */
typedef struct comparison {
    const sim_results *sim;
    const scenario *scenario;
    const result *first;
    const result *end;
    double requests;
    double fetches_alone; /* from the origin, without peering */
    double fetches_perfect;
    const result *best; /* of peerd's strategies; NULL if none was run */
} comparison;

const char *const answer_names[] = {"unknown", "peer", "do-not-peer"};

static double cost_alone(const comparison *h)
{
    return h->scenario->miss_penalty * h->fetches_alone / h->requests;
}

static double gain(const comparison *h, const result *r)
{
    return 1 - r->cost / cost_alone(h);
}

/* Of the origin fetches. */
static double percent_saved(const comparison *h, double fetches)
{
    return 100 * (1 - fetches / h->fetches_alone);
}

static double perfect_gain(const comparison *h)
{
    return percent_saved(h, h->fetches_perfect) / 100 * (1 - 1 / h->scenario->miss_penalty);
}

/* A single cache holds the same under every strategy, so any result gives both bounds. */
static void take_bounds(comparison *h, const result *r)
{
    const outcomes *c = &r->counts;
    if (h->scenario->caches.nodes == 1) {
        h->fetches_alone = h->requests;
        h->fetches_perfect = h->requests - (double)c->hits;
    } else if (r->strategy->method == BY_ORIGIN_ONLY) {
        h->fetches_alone = (double)c->origin_fetches;
    } else if (r->strategy->method == BY_ORACLE || strategy_is_peerds(r->strategy)) {
        h->fetches_perfect = fmin(h->fetches_perfect, (double)c->origin_fetches);
    }
}

static comparison comparison_of(const sim_results *sim)
{
    comparison h = {sim, sim->primary, sim->results, .requests = (double)sim->trace.requests,
                    .fetches_perfect = HUGE_VAL};
    while (h.first->scenario != h.scenario)
        h.first++;
    const result *const end = sim->results + sim->result_count;
    for (h.end = h.first; h.end < end && h.end->scenario == h.scenario; h.end++) {
        take_bounds(&h, h.end);
        if (strategy_is_peerds(h.end->strategy) && (!h.best || h.end->cost < h.best->cost))
            h.best = h.end;
    }
    return h;
}

static bool is_peerd_with(const result *r, sharing wanted)
{
    return strategy_is_peerds(r->strategy) && same_sharing(r->sharing, wanted);
}

static bool is_as_set_up(const result *r)
{
    return strcmp(r->name, RECOMMENDED_STRATEGY) == 0 && r->budget_bytes == DEFAULT_BUDGET_BYTES;
}

/* Setup's own settings if they are good enough; otherwise the smallest budget that is. */
static const result *choose(const comparison *h)
{
    const result *best = NULL;
    for (const result *r = h->first; r < h->end; r++)
        if (is_peerd_with(r, h->sim->advised) && (!best || r->cost < best->cost))
            best = r;
    if (!best)
        return h->best;
    const result *choice = best;
    for (const result *r = h->first; r < h->end; r++) {
        if (!is_peerd_with(r, h->sim->advised) || gain(h, r) < GOOD_ENOUGH * gain(h, best))
            continue;
        if (is_as_set_up(r))
            return r;
        if (r->budget_bytes < choice->budget_bytes ||
            (r->budget_bytes == choice->budget_bytes && r->cost < choice->cost))
            choice = r;
    }
    return gain(h, choice) >= MIN_GAIN ? choice : h->best;
}

static const result *baseline(const comparison *h, const char *name)
{
    for (const result *r = h->first; r < h->end; r++)
        if (strcmp(r->name, name) == 0)
            return r;
    return NULL;
}

/* Of the results that differ from the choice only in budget, the next above `budget_bytes`. */
static const result *next_budget(const comparison *h, const result *choice, double budget_bytes)
{
    const result *next = NULL;
    for (const result *r = h->first; r < h->end; r++)
        if (r != choice && strcmp(r->name, choice->name) == 0 &&
            is_peerd_with(r, choice->sharing) && r->budget_bytes > budget_bytes &&
            (!next || r->budget_bytes < next->budget_bytes))
            next = r;
    return next;
}

static void compare_budgets(const comparison *h, const result *choice, verdict *v)
{
    cd_buf others = {0};
    for (const result *r = next_budget(h, choice, 0); r;
         r = next_budget(h, choice, r->budget_bytes))
        cd_buf_printf(&others, "%s%.1f%% at %g", others.len ? ", " : "", 100 * gain(h, r),
                      r->budget_bytes);
    if (others.len > 0 && !others.failed)
        add_line(&v->reasons, "On other budgets it cuts the cost by %s.",
                 (const char *)others.data);
    cd_buf_free(&others);
}

static void write_flags(const comparison *h, const result *r, verdict *v)
{
    const sim_config *config = h->sim->config;
    phrase flags = phrase_of("--strategy %s --budget %g --miss-penalty %g", r->name,
                             r->budget_bytes, h->scenario->miss_penalty);
    if (r->sharing.collapse_s > 0)
        flags = phrase_of("%s --collapse %g", flags.text, r->sharing.collapse_s);
    if (r->sharing.keep != CD_KEEP_UNSET)
        flags = phrase_of("%s --keep %s", flags.text, cd_keep_rule_name(r->sharing.keep));
    if (config->idle_bytes_per_s > 0)
        flags = phrase_of("%s --idle-rate %g", flags.text, config->idle_bytes_per_s);
    if (packet_overhead_of(config, r) > 0)
        flags = phrase_of("%s --packet-overhead %u", flags.text, packet_overhead_of(config, r));
    snprintf(v->peerd_flags, sizeof v->peerd_flags, "%s", flags.text);
}

static void compare_with_setup(const comparison *h, const result *choice, verdict *v)
{
    const sim_config *config = h->sim->config;
    const result *usual = NULL;
    const result *hot = NULL;
    for (const result *r = h->first; r < h->end; r++) {
        if (is_as_set_up(r) && r->sharing.keep == CD_KEEP_HOT)
            hot = r;
        else if (is_as_set_up(r) && same_sharing(r->sharing, h->sim->advised))
            usual = r;
    }
    if (!usual || config->strategies.count > 0 || config->keep != CD_KEEP_UNSET ||
        is_given(config->collapse_s)) {
        add_line(&v->reasons,
                 "These settings follow your options, and may differ from digestctl setup's.");
        return;
    }
    if (choice == usual)
        add_line(&v->reasons, "These are the settings that digestctl setup writes.");
    else
        add_line(&v->reasons,
                 "digestctl setup's own settings, %s at %g bytes a request, would cut origin "
                 "fetches by %.1f%% and the cost by %.1f%%, so give it these flags.",
                 variant_phrase(usual).text, usual->budget_bytes,
                 percent_saved(h, (double)usual->counts.origin_fetches), 100 * gain(h, usual));
    if (hot && usual->filled &&
        (double)hot->counts.origin_fetches < (1 - MIN_LEAD) * (double)usual->counts.origin_fetches)
        add_line(&v->reasons,
                 "Since the caches fill up, --keep hot would cut origin fetches by %.1f%%, with %s "
                 "requests between nodes in place of %s.",
                 percent_saved(h, (double)hot->counts.origin_fetches),
                 label_count(hot->counts.queries).text, label_count(usual->counts.queries).text);
}

static void recommend(const comparison *h, verdict *v)
{
    const result *r = choose(h);
    const bool is_mesh = h->scenario->caches.nodes > 1;
    v->choice = r;
    v->answer = ANSWER_PEER;
    v->headline = is_mesh ? "Peering pays." : "A digest pays.";
    phrase bytes = {""};
    phrase sent = phrase_of("%s of digests%s", label_bytes(r->peering_bytes + r->leases.bytes).text,
                            r->leases.bytes > 0 ? " and leases" : "");
    if (is_mesh && h->sim->trace.has_sizes) {
        const savings s = savings_of(h->sim, r);
        bytes = phrase_of("origin bytes by %.1f%% and ", 100 * bytes_saved(&s, r));
        sent = phrase_of("%s between nodes", label_bytes(bytes_between_nodes(r)).text);
    }
    add_line(&v->reasons, "With %s, peerd cuts %sorigin fetches by %.1f%%, for %s.",
             caches_phrase(&h->scenario->caches).text, bytes.text,
             percent_saved(h, (double)r->counts.origin_fetches), sent.text);
    add_line(&v->reasons,
             "That is %s at %g bytes a request, which cuts the paper's cost by %.1f%%. Perfect "
             "knowledge would cut fetches by %.1f%%.",
             variant_phrase(r).text, r->budget_bytes, 100 * gain(h, r),
             percent_saved(h, h->fetches_perfect));
    compare_budgets(h, r, v);
    if (is_mesh)
        compare_with_setup(h, r, v);
    write_flags(h, r, v);
}

static void decide(const comparison *h, verdict *v)
{
    const phrase caches = caches_phrase(&h->scenario->caches);
    const bool is_mesh = h->scenario->caches.nodes > 1;
    if (is_mesh && h->fetches_alone > 0 && h->fetches_alone < FEW_MISSES * h->requests) {
        v->answer = ANSWER_DO_NOT_PEER;
        v->headline = "Do not peer.";
        add_line(
            &v->reasons,
            "With %s, %.1f%% of the requests already hit where they arrive, which leaves little to "
            "gain.",
            caches.text, 100 * (1 - h->fetches_alone / h->requests));
    } else if (h->fetches_alone > 0 && perfect_gain(h) < MIN_GAIN) {
        v->answer = ANSWER_DO_NOT_PEER;
        v->headline = is_mesh ? "Do not peer." : "A digest does not pay.";
        add_line(
            &v->reasons,
            "With %s, even perfect knowledge would cut origin fetches by only %.1f%% and the cost "
            "by %.1f%%.",
            caches.text, percent_saved(h, h->fetches_perfect), 100 * perfect_gain(h));
    } else if (!h->best) {
        v->headline = "None of peerd's strategies was run.";
        add_line(&v->reasons, "Leave out --strategy for a verdict.");
    } else if (gain(h, h->best) < MIN_GAIN) {
        v->answer = ANSWER_DO_NOT_PEER;
        v->headline =
            is_mesh ? "Do not peer on this budget." : "A digest does not pay on this budget.";
        add_line(
            &v->reasons,
            "With %s, the best digest tried, %s at %g bytes a request, costs %.4f against %.4f "
            "with none. Perfect knowledge would cut the cost by %.1f%%, so try a larger --budget.",
            caches.text, variant_phrase(h->best).text, h->best->budget_bytes, h->best->cost,
            cost_alone(h), 100 * perfect_gain(h));
    } else {
        recommend(h, v);
    }
}

/* Against the digest that is recommended or, with none, against not peering. */
static void compare_hashing(const comparison *h, const result *digest, verdict *v)
{
    const result *r = baseline(h, "consistent-hash");
    if (!r)
        return;
    const char *digest_name = digest ? "peerd" : "not peering";
    const double cost = digest ? digest->cost : cost_alone(h);
    const double fetches = digest ? (double)digest->counts.origin_fetches : h->fetches_alone;
    const double saved = 1 - (double)r->counts.origin_fetches / fetches;
    const bool cheaper = r->cost < (1 - MIN_LEAD) * cost;
    v->hashing_wins = cheaper || saved > MIN_LEAD;
    if (cheaper)
        add_line(
            &v->reasons,
            "Consistent hashing wins: it costs %.4f against %.4f for %s, with %s origin fetches "
            "against %s. Prefer it if you can route by URL.",
            r->cost, cost, digest_name, label_count(r->counts.origin_fetches).text,
            label_count((uint64_t)fetches).text);
    else if (v->hashing_wins)
        add_line(
            &v->reasons,
            "Consistent hashing wins on origin fetches, with %.1f%% fewer than %s, since it caches "
            "nothing twice. But the hop to each URL's owner makes it cost %.4f against %.4f. "
            "Prefer it if a load balancer can route by URL, which saves that hop.",
            100 * saved, digest_name, r->cost, cost);
}

static void compare_baseline(const comparison *h, const char *name, const result *digest,
                             verdict *v)
{
    const result *r = baseline(h, name);
    if (r && digest && r->cost < (1 - MIN_LEAD) * digest->cost && gain(h, r) >= MIN_GAIN)
        add_line(&v->reasons,
                 "%s costs less than %s here, %.4f against %.4f, on %.2f bytes a request "
                 "against %.2f.",
                 name, variant_phrase(digest).text, r->cost, digest->cost, r->bytes_per_request,
                 digest->bytes_per_request);
}

static void add_caveats(const comparison *h, verdict *v)
{
    const unsigned nodes = h->scenario->caches.nodes;
    const result *alone = result_without_peering(h->sim, h->scenario);
    if (!alone->filled)
        add_line(&v->reasons, "No cache filled up, so a longer log may give other results.");
    if (nodes > 1 && alone->busiest_share > 1.8 / nodes)
        add_line(&v->reasons, "The spread is uneven: one node took %.0f%% of the requests.",
                 100 * alone->busiest_share);
}

verdict verdict_of(const sim_results *sim)
{
    const comparison h = comparison_of(sim);
    verdict v = {0};
    const hit_range simulated = {1 - h.fetches_alone / h.requests,
                                 1 - h.fetches_perfect / h.requests};
    const objection objected = evidence_objection(sim, simulated, &v.reasons);
    const bool is_declined = objected.headline != NULL;
    v.headline = objected.headline;
    v.advised_format_count = objected.needs_format ? ADVISED_FORMATS : 0;
    if (!is_declined)
        decide(&h, &v);
    const result *peerd = v.choice ? v.choice : h.best;
    v.savings = savings_of(sim, peerd);
    list_assumptions(sim, &v.assumptions);
    if (is_declined)
        return v;
    compare_hashing(&h, v.choice, &v);
    compare_baseline(&h, "hourly", peerd, &v);
    compare_baseline(&h, "icp", peerd, &v);
    if (v.answer != ANSWER_UNKNOWN)
        add_caveats(&h, &v);
    return v;
}

void verdict_free(verdict *v)
{
    text_list_free(&v->reasons);
    text_list_free(&v->assumptions);
}
