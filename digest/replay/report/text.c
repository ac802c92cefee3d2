/* The report for a terminal. */
#include "digest/replay/report/report.h"
#include "digest/replay/report/summary.h"

enum { WIDTH = 90 };

static void print_wrapped(const char *text, int indent, FILE *out)
{
    for (int column = 0; *text;) {
        const int len = (int)strcspn(text, " ");
        if (column > 0 && column + 1 + len > WIDTH) {
            fputc('\n', out);
            column = 0;
        }
        column += fprintf(out, "%*s%.*s", column ? 1 : indent, "", len, text);
        text += len + (text[len] == ' ');
    }
    fputc('\n', out);
}

/* Prints them, a line each, and frees them. */
static void print_sentences(text_list *sentences, FILE *out)
{
    for (size_t i = 0; i < sentences->count; i++)
        fprintf(out, "%s\n", sentences->items[i]);
    text_list_free(sentences);
}

static void print_scenario(const sim_results *sim, const scenario *sc, FILE *out)
{
    fprintf(out, "\n%s:\n", scenario_phrase(sim, sc).text);
    text_table table = results_table(sim, sc);
    table_print(&table, out);
    text_list details = {0};
    describe_details(sim, sc, &details);
    print_sentences(&details, out);

    for (const result *r = sim->results; r < sim->results + sim->result_count; r++) {
        if (r->scenario != sc || !sim->config->timeline || timeline_length(r) == 0)
            continue;
        fprintf(out, "\n%s, segment by segment%s:\n", result_phrase(sim, r).text,
                sc->caches.nodes > 1 ? " at the first node" : "");
        table = timeline_table(sim, r);
        table_print(&table, out);
    }
}

void report_text(const sim_results *sim, const verdict *v, FILE *out)
{
    text_list preamble = {0};
    describe_input(sim, &preamble);
    describe_problems(sim, &preamble);
    describe_params(sim, &preamble);
    print_sentences(&preamble, out);
    for (size_t i = 0; i < sim->scenario_count; i++)
        print_scenario(sim, &sim->scenarios[i], out);
    for (size_t i = 0; i < sim->staleness_count; i++) {
        const staleness_table *t = &sim->staleness[i];
        fprintf(out, "\nFalse positives and negatives by bits an object, for %s:\n",
                caches_phrase(t->points[0][0].caches).text);
        text_table table = staleness_errors_table(sim, t);
        table_print(&table, out);
    }
    fprintf(out, "\nVerdict: %s\n", v->headline);
    for (size_t i = 0; i < v->reasons.count; i++)
        print_wrapped(v->reasons.items[i], 2, out);
    if (v->choice)
        fprintf(out, "\n  peerd %s\n", v->peerd_flags);
}
