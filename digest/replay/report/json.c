/* The report for scripts. doc/replay.md lists the fields. */
#include "digest/util/json.h"

#include "digest/replay/report/input.h"
#include "digest/replay/report/report.h"

static void put_count(json_t *row, const char *name, uint64_t count)
{
    json_object_set_new(row, name, json_integer((json_int_t)count));
}

static void put_number(json_t *row, const char *name, double number)
{
    json_object_set_new(row, name, json_real(number));
}

static void put_text(json_t *row, const char *name, const char *text)
{
    json_object_set_new(row, name, text ? json_text(slice_of(text)) : json_null());
}

/* null where the log cannot tell. */
static void put_if_known(json_t *row, const char *name, double number, bool known)
{
    json_object_set_new(row, name, known ? json_real(number) : json_null());
}

static void put_count_if_known(json_t *row, const char *name, uint64_t count, bool known)
{
    json_object_set_new(row, name, known ? json_integer((json_int_t)count) : json_null());
}

static void put_texts(json_t *row, const char *name, const text_list *texts)
{
    json_t *array = json_array();
    for (size_t i = 0; i < texts->count; i++)
        json_array_append_new(array, json_text(slice_of(texts->items[i])));
    json_object_set_new(row, name, array);
}

/* null for a setting that is off, or for no result. */
static void put_sharing(json_t *row, const result *r)
{
    const sharing s = r ? r->sharing : (sharing){0};
    put_if_known(row, "collapse", s.collapse_s, s.collapse_s > 0);
    put_text(row, "keep", s.keep != CD_KEEP_UNSET ? cd_keep_rule_name(s.keep) : NULL);
}

static void put_caches(json_t *row, const mesh_shape *caches)
{
    put_text(row, "policy", caches->policy->name);
    put_count(row, "capacity", caches->capacity.amount);
    put_text(row, "capacity_unit", caches->capacity.in_bytes ? "bytes" : "objects");
}

/* Starts a row with what tells one result from another. */
static json_t *add_row(json_t *rows, const result *r)
{
    json_t *row = json_object();
    put_text(row, "strategy", r->name);
    put_caches(row, &r->scenario->caches);
    put_count(row, "nodes", r->scenario->caches.nodes);
    put_number(row, "budget", r->budget_bytes);
    put_number(row, "miss_penalty", r->scenario->miss_penalty);
    return json_array_append_new(rows, row) == 0 ? row : NULL;
}

static json_t *add_result(json_t *rows, const sim_results *sim, const result *r)
{
    const outcomes *c = &r->counts;
    const bool sized = sim->trace.has_sizes && r->strategy->method != BY_GRID;
    json_t *row = add_row(rows, r);
    put_count(row, "hits", c->hits);
    put_number(row, "cost", r->cost);
    put_number(row, "excess", r->excess);
    put_count(row, "false_positives", c->false_positives);
    put_count(row, "false_negatives", c->false_negatives);
    put_number(row, "bytes_per_request", r->bytes_per_request);
    put_number(row, "worst_segment_bytes_per_request", r->sent.worst_segment_bytes_per_request);
    put_count(row, "dropped_updates", r->sent.drops);
    put_count(row, "origin_fetches", c->origin_fetches);
    put_if_known(row, "origin_bytes", c->origin_bytes, sized);
    put_count(row, "sibling_requests", c->queries);
    put_count(row, "sibling_hits", c->sibling_hits);
    put_if_known(row, "sibling_bytes", c->sibling_bytes, sized);
    put_number(row, "peering_bytes", r->peering_bytes);
    put_count(row, "size_bits", r->sent.tuning.size_bits);
    put_count(row, "interval", r->sent.tuning.interval);
    put_number(row, "messages_per_request", r->messages_per_request);
    put_count_if_known(row, "origin_peak_per_second", c->origin_peak,
                       sim->trace.has_clock && r->strategy->method != BY_GRID);
    put_if_known(row, "bytes_between_nodes", bytes_between_nodes(r), sized);
    put_if_known(row, "money", money_spent(sim->config, r),
                 sized && is_given(sim->config->origin_price_per_gb));
    put_count(row, "collapsed_requests", c->collapsed);
    put_sharing(row, r);
    put_count(row, "lease_messages", r->leases.messages);
    put_number(row, "lease_bytes", r->leases.bytes);
    put_count(row, "lease_waits", r->leases.waits);
    put_number(row, "lease_wait_seconds", (double)r->leases.waited_ms / 1000);
    put_count(row, "lease_timeouts", r->leases.timeouts);
    return row;
}

json_t *rows_of_results(const sim_results *sim, bool requested)
{
    json_t *rows = json_array();
    for (const result *r = sim->results; r < sim->results + sim->result_count; r++)
        if (r->requested == requested)
            add_result(rows, sim, r);
    return rows;
}

static void add_segment(json_t *rows, const sim_results *sim, const result *r, size_t index)
{
    const segment_record *s = timeline_at(r, index);
    const double requests = (double)s->counters.requests;
    json_t *row = add_row(rows, r);
    put_count(row, "segment", index + 1);
    put_count(row, "last_request", s->end);
    put_count(row, "requests", s->counters.requests);
    json_object_set_new(row, "complete", json_boolean(s->complete));
    put_count(row, "size_bits", s->tuning.size_bits);
    put_count(row, "interval", s->tuning.interval);
    put_count(row, "mode", s->tuning.mode);
    put_number(row, "bytes_per_request", s->counters.sent_bits / 8 / requests);
    put_count(row, "dropped_updates", s->counters.drops);
    put_number(row, "hit_ratio", (double)s->counters.hits / requests);
    put_count(row, "false_positives", s->counters.false_positives);
    put_count(row, "false_negatives", s->counters.false_negatives);
    put_number(row, "excess", segment_excess(r, s));
    put_count(row, "input", s->file);
    put_text(row, "file", input_name(sim, s->file));
}

json_t *rows_of_timelines(const sim_results *sim)
{
    json_t *rows = json_array();
    for (const result *r = sim->results; r < sim->results + sim->result_count; r++)
        for (size_t i = 0; i < timeline_length(r); i++)
            add_segment(rows, sim, r, i);
    return rows;
}

static void add_staleness_row(json_t *rows, const staleness_point *p)
{
    json_t *row = json_object();
    put_caches(row, p->caches);
    put_count(row, "bits_per_object", p->bits_per_object);
    put_count(row, "interval", p->interval);
    put_count(row, "false_positives", p->false_positives);
    put_count(row, "false_negatives", p->false_negatives);
    put_number(row, "bytes_per_request", p->bytes_per_request);
    json_array_append_new(rows, row);
}

json_t *rows_of_staleness(const sim_results *sim)
{
    json_t *rows = json_array();
    for (size_t i = 0; i < sim->staleness_count; i++)
        for (size_t size = 0; size < STALENESS_SIZES; size++)
            for (size_t row = 0; row < STALENESS_INTERVALS; row++)
                add_staleness_row(rows, &sim->staleness[i].points[size][row]);
    return rows;
}

static void put_skips(json_t *report, const trace_summary *log)
{
    json_t *reasons = json_object();
    uint64_t skipped = 0;
    for (skip_reason reason = 0; reason < SKIP_REASONS; reason++) {
        const skipped_lines *skip = &log->skips[reason];
        if (skip->count == 0)
            continue;
        json_t *entry = json_object();
        put_count(entry, "count", skip->count);
        put_text(entry, "first_file", skip->first_file);
        put_count(entry, "first_line", skip->first_line);
        json_object_set_new(reasons, skip_labels[reason].name, entry);
        skipped += skip->count;
    }
    put_count(report, "skipped", skipped);
    json_object_set_new(report, "skipped_by_reason", reasons);
}

static json_t *reading_object(const log_reading *reading)
{
    json_t *row = json_object();
    json_t *roles = json_object();
    put_text(row, "format", reading->format_name);
    put_text(row, "file", reading->file);
    put_count(row, "line", reading->line);
    put_text(row, "object", reading->object);
    for (const role_reading *r = reading->roles; r < reading->roles + reading->role_count; r++) {
        json_t *role = json_object();
        put_text(role, "field", r->field);
        put_text(role, "value", r->value);
        json_object_set_new(roles, r->role, role);
    }
    json_object_set_new(row, "roles", roles);
    return row;
}

static void put_input(json_t *report, const sim_results *sim)
{
    const trace_summary *log = &sim->trace;
    put_count(report, "requests", log->requests);
    put_skips(report, log);
    text_list warnings = {0};
    list_warnings(sim, &warnings);
    put_texts(report, "warnings", &warnings);
    text_list_free(&warnings);
    put_text(report, "format", log->format_name);
    put_if_known(report, "seconds", (double)log->duration_ms / 1000, log->has_clock);
    put_count(report, "objects", sim->census.objects);
    json_object_set_new(report, "objects_exact", json_boolean(sim->census.objects_are_exact));
    put_if_known(report, "bytes", sim->census.bytes, log->has_sizes);
    put_count(report, "uncacheable", sim->census.uncacheable);
    put_if_known(report, "logged_hit_ratio", logged_hit_ratio(sim), logged_hit_ratio(sim) >= 0);
    json_t *readings = json_array();
    for (size_t i = 0; i < log->reading_count; i++)
        json_array_append_new(readings, reading_object(&log->readings[i]));
    json_object_set_new(report, "readings", readings);
}

static json_t *savings_rows(const sim_results *sim, const savings *s)
{
    json_t *rows = json_array();
    for (const alternative *a = s->alternatives; a < s->alternatives + s->count; a++) {
        json_t *row = add_result(rows, sim, a->result);
        put_text(row, "alternative", a->name);
        put_number(row, "origin_fetches_saved", fetches_saved(s, a->result));
        put_if_known(row, "origin_bytes_saved", bytes_saved(s, a->result), sim->trace.has_sizes);
    }
    return rows;
}

static json_t *verdict_object(const verdict *v)
{
    json_t *row = json_object();
    put_text(row, "answer", answer_names[v->answer]);
    put_text(row, "headline", v->headline);
    put_texts(row, "reasons", &v->reasons);
    json_object_set_new(row, "consistent_hashing_wins", json_boolean(v->hashing_wins));
    put_text(row, "strategy", v->choice ? v->choice->name : NULL);
    json_object_set_new(row, "budget",
                        v->choice ? json_real(v->choice->budget_bytes) : json_null());
    put_text(row, "peerd_flags", v->choice ? v->peerd_flags : NULL);
    put_sharing(row, v->choice);
    json_t *formats = json_object();
    for (const log_format_advice *f = advised_formats;
         f < advised_formats + v->advised_format_count; f++)
        put_text(formats, f->proxy, f->format);
    json_object_set_new(row, "log_formats", formats);
    put_texts(row, "assumptions", &v->assumptions);
    return row;
}

void report_json(const sim_results *sim, const verdict *v, FILE *out)
{
    const sim_config *config = sim->config;
    json_t *report = json_object();
    put_input(report, sim);
    put_text(report, "accounting", config->accounting);
    json_object_set_new(report, "results", rows_of_results(sim, true));
    json_object_set_new(report, "verdict", verdict_object(v));
    json_object_set_new(report, "further_results", rows_of_results(sim, false));
    json_object_set_new(report, "savings", savings_rows(sim, &v->savings));
    if (config->timeline)
        json_object_set_new(report, "timeline", rows_of_timelines(sim));
    if (config->staleness)
        json_object_set_new(report, "staleness", rows_of_staleness(sim));
    json_print(report, out);
    json_decref(report);
}
