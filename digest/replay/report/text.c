/* The report for a terminal. */
#include "digest/replay/report/input.h"
#include "digest/replay/report/report.h"

enum { WIDTH = 90 };

/* Later lines are indented by the width of `lead`. */
static void print_wrapped(const char *lead, const char *text, FILE *out)
{
    const int indent = fprintf(out, "%s", lead);
    for (int column = indent; *text;) {
        const int len = (int)strcspn(text, " ");
        if (column > indent && column + 1 + len > WIDTH)
            column = fprintf(out, "\n%*s", indent, "") - 1;
        column += fprintf(out, "%s%.*s", column > indent ? " " : "", len, text);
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

static void print_input(const sim_results *sim, FILE *out)
{
    text_list sentences = {0};
    describe_input(sim, &sentences);
    describe_problems(sim, &sentences);
    print_sentences(&sentences, out);
    for (size_t i = 0; i < sim->trace.reading_count; i++) {
        fputc('\n', out);
        describe_reading(&sim->trace.readings[i], &sentences);
        print_sentences(&sentences, out);
        text_table table = reading_table(&sim->trace.readings[i]);
        table_print(&table, out);
    }
}

static void print_savings(const sim_results *sim, const savings *s, FILE *out)
{
    fprintf(out, "\nWhat peering saves, with %s:\n", caches_phrase(&sim->primary->caches).text);
    text_table table = savings_table(sim, s);
    table_print(&table, out);
    text_list notes = {0};
    describe_savings(sim, s, &notes);
    print_sentences(&notes, out);
}

static void print_verdict(const verdict *v, FILE *out)
{
    fprintf(out, "\nVerdict: %s\n", v->headline);
    for (size_t i = 0; i < v->reasons.count; i++)
        print_wrapped("  ", v->reasons.items[i], out);
    for (const log_format_advice *f = advised_formats;
         f < advised_formats + v->advised_format_count; f++)
        fprintf(out, "\n  For %s:\n    '%s'\n", f->where, f->format);
    fputs("\n  It assumes:\n", out);
    for (size_t i = 0; i < v->assumptions.count; i++)
        print_wrapped("  - ", v->assumptions.items[i], out);
    if (v->choice)
        fprintf(out, "\n  peerd %s\n", v->peerd_flags);
}

void report_text(const sim_results *sim, const verdict *v, FILE *out)
{
    print_input(sim, out);
    if (v->savings.count > 0)
        print_savings(sim, &v->savings, out);
    fputc('\n', out);
    text_list params = {0};
    describe_params(sim, &params);
    print_sentences(&params, out);
    for (size_t i = 0; i < sim->scenario_count; i++)
        print_scenario(sim, &sim->scenarios[i], out);
    for (size_t i = 0; i < sim->staleness_count; i++) {
        const staleness_table *t = &sim->staleness[i];
        fprintf(out, "\nFalse positives and negatives by bits an object, for %s:\n",
                caches_phrase(t->points[0][0].caches).text);
        text_table table = staleness_errors_table(sim, t);
        table_print(&table, out);
    }
    print_verdict(v, out);
}
