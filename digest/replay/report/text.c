/* The report for a terminal. */
#include "digest/replay/report/report.h"
#include "digest/replay/report/words.h"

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

static void print_scene(const findings *found, const scene *sc, FILE *out)
{
    fprintf(out, "\n%s:\n", scene_phrase(found, sc).text);
    text_table table = results_table(found, sc);
    table_print(&table, out);
    text_list details = {0};
    say_details(found, sc, &details);
    print_sentences(&details, out);

    for (const result *r = found->results; r < found->results + found->result_count; r++) {
        if (r->scene != sc || !found->settings->timeline || timeline_length(r) == 0)
            continue;
        fprintf(out, "\n%s, segment by segment%s:\n", result_phrase(found, r).text,
                sc->caches.nodes > 1 ? " at the first node" : "");
        table = timeline_table(found, r);
        table_print(&table, out);
    }
}

static void print_verdict(const verdict *v, FILE *out)
{
    fprintf(out, "\nVerdict: %s\n", v->headline);
    for (size_t i = 0; i < v->reasons.count; i++)
        print_wrapped(v->reasons.items[i], 2, out);
    if (v->choice)
        fprintf(out, "\n  peerd %s\n", v->peerd_flags);
}

void report_text(const findings *found, const verdict *v, FILE *out)
{
    text_list preamble = {0};
    say_input(found, &preamble);
    say_faults(found, &preamble);
    say_terms(found, &preamble);
    print_sentences(&preamble, out);
    for (size_t i = 0; i < found->scene_count; i++)
        print_scene(found, &found->scenes[i], out);
    for (size_t i = 0; i < found->staleness_count; i++) {
        const staleness_table *t = &found->staleness[i];
        fprintf(out, "\nFalse positives and negatives by bits an object, for %s:\n",
                caches_phrase(t->points[0][0].caches).text);
        text_table table = staleness_errors_table(found, t);
        table_print(&table, out);
    }
    print_verdict(v, out);
}
