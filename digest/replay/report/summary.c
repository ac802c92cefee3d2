#include "digest/replay/report/summary.h"

#include <stdarg.h>
#include <stdlib.h>

void add_line(text_list *sentences, const char *pattern, ...)
{
    char *text;
    va_list args;
    va_start(args, pattern);
    const int len = vasprintf(&text, pattern, args);
    va_end(args);
    if (len < 0)
        return;
    for (char *c = text; *c; c++)
        if ((unsigned char)*c < ' ' || *c == '\x7f')
            *c = '?';
    text_list_add(sentences, text, (size_t)len);
    free(text);
}

phrase phrase_of(const char *pattern, ...)
{
    phrase p;
    va_list args;
    va_start(args, pattern);
    vsnprintf(p.text, sizeof p.text, pattern, args);
    va_end(args);
    return p;
}

static double percent(const sim_results *sim, uint64_t count)
{
    return 100 * (double)count / (double)sim->trace.requests;
}

const char *input_name(const sim_results *sim, size_t file)
{
    if (sim->config->path_count == 0)
        return "a generated workload";
    const char *path = sim->config->paths[file];
    return strcmp(path, "-") == 0 ? "standard input" : path;
}

phrase caches_phrase(const mesh_shape *caches)
{
    const uint64_t amount = caches->capacity.amount;
    const phrase size = caches->capacity.in_bytes
                            ? phrase_of("%s", label_bytes((double)amount).text)
                            : phrase_of("%s objects", label_count(amount).text);
    if (caches->nodes == 1)
        return phrase_of("one %s cache of %s", caches->policy->name, size.text);
    return phrase_of("%u %s caches of %s", caches->nodes, caches->policy->name, size.text);
}

const result *result_without_peering(const sim_results *sim, const scenario *sc)
{
    for (const result *r = sim->results; r < sim->results + sim->result_count; r++)
        if (r->scenario == sc && (sc->caches.nodes == 1 || r->strategy->method == BY_ORIGIN_ONLY))
            return r;
    return NULL;
}

phrase scenario_phrase(const sim_results *sim, const scenario *sc)
{
    static const char *const spreads[] = {", round-robin", ", by client", ", a log each"};
    const bool is_mesh = sc->caches.nodes > 1;
    const result *r = result_without_peering(sim, sc);
    const phrase hits =
        r ? phrase_of(", %.1f%% %shits", percent(sim, r->counts.hits), is_mesh ? "local " : "")
          : (phrase){""};
    phrase p = phrase_of("%s%s%s%s, miss penalty %g", sc->requested ? "" : "Supposing ",
                         caches_phrase(&sc->caches).text, is_mesh ? spreads[sc->caches.spread] : "",
                         hits.text, sc->miss_penalty);
    if (!is_mesh)
        p.text[0] = 'O';
    return p;
}

phrase variant_phrase(const result *r)
{
    const bool has_rule = r->sharing.keep != CD_KEEP_UNSET;
    return phrase_of("%s%s%s%s", r->name, r->sharing.collapse_s > 0 ? "+leases" : "",
                     has_rule ? "+" : "", has_rule ? cd_keep_rule_name(r->sharing.keep) : "");
}

phrase result_phrase(const sim_results *sim, const result *r)
{
    if (r->strategy->has_budget && sim->config->budgets.count > 1)
        return phrase_of("%s at %g", variant_phrase(r).text, r->budget_bytes);
    return variant_phrase(r);
}

void describe_params(const sim_results *sim, text_list *sentences)
{
    const sim_config *s = sim->config;
    const phrase budget = s->budgets.count > 1 ? phrase_of("Budgets are in bytes a request")
                                               : phrase_of("The budget is %g bytes a request",
                                                           sim->results[0].budget_bytes);
    add_line(sentences, "%s, by %s accounting.", budget.text, s->accounting);
    add_line(sentences,
             "Cost is for each request: 1 to ask a cache, and the miss penalty to go to the "
             "origin.");
}

/* With several budgets, the rows that have one (1) come before those that have none (2). */
static int row_group(const sim_results *sim, const result *r)
{
    if (sim->config->budgets.count > 1 && r->strategy->has_budget)
        return 1;
    return r->budget_bytes == sim->results[0].budget_bytes ? 2 : 0;
}

const result *next_row(const sim_results *sim, const scenario *sc, const result *last)
{
    const result *r = last ? last + 1 : sim->results;
    for (int group = last ? row_group(sim, last) : 1; group <= 2; group++, r = sim->results)
        for (; r < sim->results + sim->result_count; r++)
            if (r->scenario == sc && row_group(sim, r) == group)
                return r;
    return NULL;
}

void describe_details(const sim_results *sim, const scenario *sc, text_list *sentences)
{
    bool has_variants = false;
    for (const result *r = next_row(sim, sc, NULL); r; r = next_row(sim, sc, r)) {
        const phrase name = result_phrase(sim, r);
        has_variants |= !same_sharing(r->sharing, (sharing){0});
        if (r->strategy->method == BY_GRID)
            add_line(sentences, "%s is %s bits, sent every %s requests.", name.text,
                     label_count(r->sent.tuning.size_bits).text,
                     label_count(r->sent.tuning.interval).text);
        if (r->strategy->needs_clock && r->sent.bytes <= 0)
            add_line(sentences, "%s sent nothing, since the log is shorter than its period.",
                     name.text);
        if (r->strategy->is_static && r->sent.drops > 0)
            add_line(sentences, "%s is over its budget, which held back %s of its updates.",
                     name.text, label_count(r->sent.drops).text);
    }
    if (has_variants)
        add_line(sentences, "+leases is --collapse; +hot, +always and +never are --keep.");
}

static void add_mesh_row(text_table *table, const sim_results *sim, const result *r)
{
    const outcomes *c = &r->counts;
    table_row(table, "%s\t%.4f\t%s\t%.2f\t%.3f\t%s\t%s", result_phrase(sim, r).text, r->cost,
              label_count(c->origin_fetches).text, r->bytes_per_request, r->messages_per_request,
              label_count(c->sibling_hits).text, label_count(c->false_positives).text);
}

text_table results_table(const sim_results *sim, const scenario *sc)
{
    const bool is_mesh = sc->caches.nodes > 1;
    text_table table = {.align = is_mesh ? "lrrrrrr" : "lrrrrr"};
    table_row(&table, "strategy\tcost\t%sbytes/request\tmessages/request\t%s",
              is_mesh ? "fetches\t" : "",
              is_mesh ? "sibling hits\tfalse hits" : "false positives\tfalse negatives");
    for (const result *r = next_row(sim, sc, NULL); r; r = next_row(sim, sc, r)) {
        if (is_mesh)
            add_mesh_row(&table, sim, r);
        else
            table_row(&table, "%s\t%.4f\t%.2f\t%.3f\t%.2f%%\t%.2f%%", result_phrase(sim, r).text,
                      r->cost, r->bytes_per_request, r->messages_per_request,
                      percent(sim, r->counts.false_positives),
                      percent(sim, r->counts.false_negatives));
    }
    return table;
}

static const char *mode_name(unsigned mode)
{
    static const char *const names[] = {"starting", "full digests", "patches", "retreat"};
    return mode < COUNT_OF(names) ? names[mode] : "";
}

text_table timeline_table(const sim_results *sim, const result *r)
{
    text_table table = {.align = "rrrlrrrl"};
    table_row(&table, "up to request\tsize in bits\tinterval\tmode\tbytes/request\thits\texcess\t"
                      "input");
    for (size_t i = 0; i < timeline_length(r); i++) {
        const segment_record *s = timeline_at(r, i);
        const double requests = (double)s->counters.requests;
        table_row(&table, "%s\t%s\t%s\t%u %s\t%.2f\t%.1f%%\t%.4f\t%s", label_count(s->end).text,
                  label_count(s->tuning.size_bits).text, label_count(s->tuning.interval).text,
                  s->tuning.mode, mode_name(s->tuning.mode), s->counters.sent_bits / 8 / requests,
                  100 * (double)s->counters.hits / requests, segment_excess(r, s),
                  input_name(sim, s->file));
    }
    return table;
}

text_table staleness_errors_table(const sim_results *sim, const staleness_table *t)
{
    text_table table = {.align = "rrrrrrrrr"};
    phrase line = {"interval"};
    for (size_t size = 0; size < STALENESS_SIZES; size++)
        line = phrase_of("%s\t%u bits: FP\tFN", line.text, t->points[size][0].bits_per_object);
    table_row(&table, "%s", line.text);
    for (size_t row = 0; row < STALENESS_INTERVALS; row++) {
        line = phrase_of("%s", label_count(t->points[0][row].interval).text);
        for (size_t size = 0; size < STALENESS_SIZES; size++) {
            const staleness_point *p = &t->points[size][row];
            line = phrase_of("%s\t%.3f%%\t%.3f%%", line.text, percent(sim, p->false_positives),
                             percent(sim, p->false_negatives));
        }
        table_row(&table, "%s", line.text);
    }
    return table;
}
