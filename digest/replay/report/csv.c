/* One of the JSON report's tables, as RFC 4180 quotes it. */
#include <errno.h>

#include "digest/replay/report/input.h"
#include "digest/replay/report/report.h"

/* A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text. */
static void print_text(const char *text, FILE *out)
{
    const char *start = text + strspn(text, " ");
    const bool formula = *start && strchr("=+-@\t\r\n", *start);
    if (!formula && !strpbrk(text, ",;\"\t\r\n")) {
        fputs(text, out);
        return;
    }
    fputs(formula ? "\"'" : "\"", out);
    for (; *text; text++) {
        if (*text == '"')
            fputc('"', out);
        fputc(*text, out);
    }
    fputc('"', out);
}

static void print_row(json_t *row, bool as_heading, FILE *out)
{
    const char *separator = "";
    const char *name;
    json_t *value;
    json_object_foreach (row, name, value) {
        fputs(separator, out);
        separator = ",";
        if (as_heading || json_is_string(value))
            print_text(as_heading ? name : json_string_value(value), out);
        else if (!json_is_null(value))
            json_dumpf(value, out, JSON_ENCODE_ANY | JSON_REAL_PRECISION(12));
    }
    fputc('\n', out);
}

void report_csv(const sim_results *sim, FILE *out, FILE *notes)
{
    const sim_config *config = sim->config;
    json_t *rows;
    if (config->timeline)
        rows = rows_of_timelines(sim);
    else if (config->staleness)
        rows = rows_of_staleness(sim);
    else
        rows = rows_of_results(sim, true);
    for (size_t i = 0; i < json_array_size(rows); i++) {
        if (i == 0)
            print_row(json_array_get(rows, i), true, out);
        print_row(json_array_get(rows, i), false, out);
    }
    json_decref(rows);

    text_list problems = {0};
    describe_problems(sim, &problems);
    for (size_t i = 0; i < problems.count; i++)
        fprintf(notes, "%s: %s\n", program_invocation_short_name, problems.items[i]);
    text_list_free(&problems);
}
