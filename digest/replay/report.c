#include "digest/replay/report.h"

#include "digest/util/json.h"
#include "digest/util/table.h"

static void print_preamble(const replay_settings *settings, const findings *found, FILE *out)
{
    const trace_summary *summary = &found->trace;
    fprintf(out, "%s requests in %s format", label_count(summary->requests).text,
            summary->format_name);
    if (summary->has_clock)
        fprintf(out, ", over %s.\n", label_seconds((double)summary->duration_ms / 1000).text);
    else
        fputs(", without times; --rate adds the hourly digest.\n", out);
    for (skip_reason r = 0; r < SKIP_REASONS; r++)
        if (summary->skips[r].count)
            fprintf(out, "Skipped %s: %s (first at line %s).\n",
                    label_count(summary->skips[r].count).text, skip_reason_text(r),
                    label_count(summary->skips[r].first_line).text);
    if (found->sampled_objects)
        fprintf(out, "Capacity chosen as a tenth of the %s objects sampled; --capacity sets it.\n",
                label_count(found->sampled_objects).text);
    fprintf(out, "Asking the cache costs 1 and the origin %g. Bytes are by %s accounting.\n",
            settings->miss_penalty, settings->accounting);
}

void report_text(const replay_settings *settings, const findings *found, FILE *out)
{
    const double percent = 100 / (double)found->trace.requests;
    text_table table = {.align = "lrrrr"};
    print_preamble(settings, found, out);
    for (size_t i = 0; i < found->result_count; i++) {
        const result *r = &found->results[i];
        if (i == 0 || r->params.name == found->results[0].params.name) {
            table_print(&table, out);
            fprintf(out, "\n%s cache of %s objects, %.1f%% hits, budget %g bytes a request:\n",
                    settings->policy, label_count(r->params.capacity).text,
                    percent * (double)r->hits, r->params.budget_bytes);
            table_row(&table, "  strategy\tcost\tbytes/request\tfalse positives\tfalse negatives");
        }
        table_row(&table, "  %s\t%.4f\t%.2f\t%.2f%%\t%.2f%%", r->params.name, r->cost,
                  r->bytes_per_request, percent * (double)r->false_positives,
                  percent * (double)r->false_negatives);
    }
    table_print(&table, out);
}

void report_json(const replay_settings *settings, const findings *found, FILE *out)
{
    json_t *results = json_array();
    for (size_t i = 0; i < found->result_count; i++) {
        const result *r = &found->results[i];
        json_t *row =
            json_pack("{ss ss sI sf}", "strategy", r->params.name, "policy", settings->policy,
                      "capacity", (json_int_t)r->params.capacity, "budget", r->params.budget_bytes);
        json_object_set_new(row, "hits", json_integer((json_int_t)r->hits));
        json_object_set_new(row, "cost", json_real(r->cost));
        json_object_set_new(row, "false_positives", json_integer((json_int_t)r->false_positives));
        json_object_set_new(row, "false_negatives", json_integer((json_int_t)r->false_negatives));
        json_object_set_new(row, "bytes_per_request", json_real(r->bytes_per_request));
        json_object_set_new(row, "worst_segment_bytes_per_request",
                            json_real(r->sent.worst_segment_bytes_per_request));
        json_array_append_new(results, row);
    }
    uint64_t skipped = 0;
    for (skip_reason r = 0; r < SKIP_REASONS; r++)
        skipped += found->trace.skips[r].count;
    json_t *report = json_pack("{sI sI so}", "requests", (json_int_t)found->trace.requests,
                               "skipped", (json_int_t)skipped, "results", results);
    json_print(report, out);
    json_decref(report);
}
