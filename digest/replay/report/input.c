#include "digest/replay/report/input.h"

/* Counts that suggest a misread log. */
enum { FEW_OBJECTS = 10, REQUESTS_PER_FEW_OBJECT = 10, REQUESTS_WITHOUT_REPEATS = 100 };
#define NEARLY_ALL 0.98

static void describe_requests(const sim_results *sim, text_list *sentences)
{
    const trace_summary *log = &sim->trace;
    const size_t files = sim->config->path_count;
    const char *noun = log->requests == 1 ? "request" : "requests";
    const phrase origin = files ? phrase_of("%s in %s format", noun, log->format_name)
                                : phrase_of("generated %s", noun);
    const phrase order = files > 1 ? phrase_of(", from %zu files %s", files,
                                               log->merged ? "merged by time" : "played in turn")
                                   : (phrase){""};
    if (log->has_clock)
        add_line(sentences, "%s %s%s, over %s.", label_count(log->requests).text, origin.text,
                 order.text, label_seconds((double)log->duration_ms / 1000).text);
    else
        add_line(sentences, "%s %s%s, without times; --rate adds leases and the hourly digest.",
                 label_count(log->requests).text, origin.text, order.text);
}

static void describe_objects(const sim_results *sim, text_list *sentences)
{
    const census_totals *t = &sim->census;
    const phrase bytes =
        t->bytes > 0 ? phrase_of(", and their responses add up to %s", label_bytes(t->bytes).text)
                     : (phrase){""};
    add_line(sentences, "They ask for %s%s %s%s.", t->objects_are_exact ? "" : "about ",
             label_count(t->objects).text, t->objects == 1 ? "object" : "objects", bytes.text);
}

/* 200M is objects and 20G is bytes, so say which was taken. */
static void describe_capacity(const sim_results *sim, text_list *sentences)
{
    const value_list *given = &sim->config->capacities;
    cd_buf list = {0};
    bool any_in_objects = false;
    for (size_t i = 0; i < given->count; i++) {
        const cache_size size = given->values[i].size;
        cd_buf_printf(&list, "%s%s %s", i ? " and " : "", label_count(size.amount).text,
                      size.in_bytes ? "bytes" : "objects");
        any_in_objects |= !size.in_bytes;
    }
    if (list.len > 0 && !list.failed)
        add_line(sentences, "--capacity is taken as %s a cache%s.", (const char *)list.data,
                 any_in_objects && sim->trace.has_sizes ? "; bytes end in B, as in 200MB" : "");
    cd_buf_free(&list);
}

double logged_hit_ratio(const sim_results *sim)
{
    const census_totals *t = &sim->census;
    /* Some logs mark only the hits, as Google's does with cacheHit. */
    const uint64_t lines =
        t->proxy_misses > 0 ? t->proxy_hits + t->proxy_misses : sim->trace.requests;
    return t->proxy_hits + t->proxy_misses > 0 ? (double)t->proxy_hits / (double)lines : -1;
}

static void describe_hit_ratio(const sim_results *sim, text_list *sentences)
{
    const result *simulated = result_without_peering(sim, sim->scenarios);
    if (logged_hit_ratio(sim) < 0 || !simulated)
        return;
    add_line(sentences, "The log's own hit ratio is %.1f%%. Simulated, it is %.1f%% for %s.",
             100 * logged_hit_ratio(sim),
             100 * (double)simulated->counts.hits / (double)sim->trace.requests,
             caches_phrase(&sim->scenarios->caches).text);
}

void describe_input(const sim_results *sim, text_list *sentences)
{
    describe_requests(sim, sentences);
    describe_objects(sim, sentences);
    describe_capacity(sim, sentences);
    describe_hit_ratio(sim, sentences);
}

bool has_few_objects(const sim_results *sim)
{
    const uint64_t objects = sim->census.objects;
    return objects <= FEW_OBJECTS && sim->trace.requests >= REQUESTS_PER_FEW_OBJECT * objects;
}

void list_warnings(const sim_results *sim, text_list *warnings)
{
    static const char check[] =
        "Check how the log was read; --field gives a role to another field.";
    for (size_t i = 0; i < sim->trace.warning_count; i++)
        text_list_add(warnings, sim->trace.warnings[i], strlen(sim->trace.warnings[i]));
    if (sim->config->path_count == 0)
        return;
    const uint64_t objects = sim->census.objects;
    const uint64_t requests = sim->trace.requests;
    if (has_few_objects(sim))
        add_line(warnings, "%s requests ask for only %s %s. %s", label_count(requests).text,
                 label_count(objects).text, objects == 1 ? "object" : "objects", check);
    if (requests >= REQUESTS_WITHOUT_REPEATS && (double)objects >= NEARLY_ALL * (double)requests)
        add_line(warnings, "%s object is asked for twice, so no cache can help. %s",
                 objects == requests && sim->census.objects_are_exact ? "No" : "Hardly any", check);
}

void describe_problems(const sim_results *sim, text_list *sentences)
{
    for (skip_reason reason = 0; reason < SKIP_REASONS; reason++) {
        const skipped_lines *skip = &sim->trace.skips[reason];
        const bool named = sim->config->path_count > 1 && skip->first_file;
        if (skip->count)
            add_line(sentences, "Skipped %s: %s (first at line %s%s%s).",
                     label_count(skip->count).text, skip_labels[reason].text,
                     label_count(skip->first_line).text, named ? " of " : "",
                     named ? skip->first_file : "");
    }
    text_list warnings = {0};
    list_warnings(sim, &warnings);
    for (size_t i = 0; i < warnings.count; i++)
        add_line(sentences, "Warning: %s", warnings.items[i]);
    text_list_free(&warnings);
}

void describe_reading(const log_reading *reading, text_list *sentences)
{
    add_line(sentences, "Line %s of %s, read in %s format:", label_count(reading->line).text,
             reading->file, reading->format_name);
}

text_table reading_table(const log_reading *reading)
{
    text_table table = {.align = "lll"};
    table_row(&table, "role\tfield\tvalue");
    for (const role_reading *r = reading->roles; r < reading->roles + reading->role_count; r++)
        table_row(&table, "%s\t%s\t%s", r->role, r->field, r->value);
    table_row(&table, "object\t\t%s", reading->object);
    return table;
}
