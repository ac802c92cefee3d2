#include "digest/replay/report/words.h"

#include <stdarg.h>
#include <stdlib.h>

void say(text_list *sentences, const char *pattern, ...)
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

static double percent(const findings *found, uint64_t count)
{
    return 100 * (double)count / (double)found->trace.requests;
}

const char *input_name(const findings *found, size_t file)
{
    if (found->settings->path_count == 0)
        return "a generated workload";
    const char *path = found->settings->paths[file];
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

/* Consistent hashing has caches of its own, so its hits are not the scene's. */
static const result *plain_result(const findings *found, const scene *sc)
{
    for (const result *r = found->results; r < found->results + found->result_count; r++)
        if (r->scene == sc && r->strategy->method != BY_HASHING)
            return r;
    return NULL;
}

phrase scene_phrase(const findings *found, const scene *sc)
{
    static const char *const spreads[] = {", round-robin", ", by client", ", a log each"};
    const bool is_mesh = sc->caches.nodes > 1;
    const result *r = plain_result(found, sc);
    const phrase hits =
        r ? phrase_of(", %.1f%% %shits", percent(found, r->counts.hits), is_mesh ? "local " : "")
          : (phrase){""};
    phrase p = phrase_of("%s%s%s%s, miss penalty %g", sc->asked ? "" : "Supposing ",
                         caches_phrase(&sc->caches).text, is_mesh ? spreads[sc->caches.spread] : "",
                         hits.text, sc->miss_penalty);
    if (!is_mesh)
        p.text[0] = 'O';
    return p;
}

phrase result_phrase(const findings *found, const result *r)
{
    if (r->strategy->has_budget && found->settings->budgets.count > 1)
        return phrase_of("%s at %g", r->name, r->budget_bytes);
    return phrase_of("%s", r->name);
}

void say_input(const findings *found, text_list *sentences)
{
    const trace_summary *log = &found->trace;
    const size_t files = found->settings->path_count;
    const char *noun = log->requests == 1 ? "request" : "requests";
    const phrase origin = files ? phrase_of("%s in %s format", noun, log->format_name)
                                : phrase_of("generated %s", noun);
    const phrase order = files > 1 ? phrase_of(", from %zu files %s", files,
                                               log->merged ? "merged by time" : "played in turn")
                                   : (phrase){""};
    if (log->has_clock)
        say(sentences, "%s %s%s, over %s.", label_count(log->requests).text, origin.text,
            order.text, label_seconds((double)log->duration_ms / 1000).text);
    else
        say(sentences, "%s %s%s, without times; --rate adds the hourly digest.",
            label_count(log->requests).text, origin.text, order.text);
}

void say_faults(const findings *found, text_list *sentences)
{
    for (skip_reason reason = 0; reason < SKIP_REASONS; reason++) {
        const skipped_lines *skip = &found->trace.skips[reason];
        const bool named = found->settings->path_count > 1 && skip->first_file;
        if (skip->count)
            say(sentences, "Skipped %s: %s (first at line %s%s%s).", label_count(skip->count).text,
                skip_reason_text(reason), label_count(skip->first_line).text, named ? " of " : "",
                named ? skip->first_file : "");
    }
    for (size_t i = 0; i < found->trace.warning_count; i++)
        say(sentences, "Warning: %s", found->trace.warnings[i]);
}

void say_terms(const findings *found, text_list *sentences)
{
    const replay_settings *s = found->settings;
    if (found->sampled_objects)
        say(sentences, "Capacity chosen from the %s objects sampled; --capacity sets it.",
            label_count(found->sampled_objects).text);
    const phrase budget = s->budgets.count > 1 ? phrase_of("Budgets are in bytes a request")
                                               : phrase_of("The budget is %g bytes a request",
                                                           found->results[0].budget_bytes);
    say(sentences, "%s, by %s accounting.", budget.text, s->accounting);
    say(sentences, "Cost is for each request: 1 to ask a cache, and the miss penalty to go to the "
                   "origin.");
}

/* With several budgets, the rows that have one (1) come before those that have none (2). */
static int row_group(const findings *found, const result *r)
{
    if (found->settings->budgets.count > 1 && r->strategy->has_budget)
        return 1;
    return r->budget_bytes == found->results[0].budget_bytes ? 2 : 0;
}

const result *next_row(const findings *found, const scene *sc, const result *last)
{
    const result *r = last ? last + 1 : found->results;
    for (int group = last ? row_group(found, last) : 1; group <= 2; group++, r = found->results)
        for (; r < found->results + found->result_count; r++)
            if (r->scene == sc && row_group(found, r) == group)
                return r;
    return NULL;
}

void say_details(const findings *found, const scene *sc, text_list *sentences)
{
    for (const result *r = NULL; (r = next_row(found, sc, r));) {
        const phrase name = result_phrase(found, r);
        if (r->strategy->method == BY_GRID)
            say(sentences, "%s is %s bits, sent every %s requests.", name.text,
                label_count(r->sent.tuning.size_bits).text,
                label_count(r->sent.tuning.interval).text);
        if (r->strategy->needs_clock && r->sent.bytes <= 0)
            say(sentences, "%s sent nothing, since the log is shorter than its period.", name.text);
        if (r->strategy->is_static && r->sent.drops > 0)
            say(sentences, "%s is over its budget, which held back %s of its updates.", name.text,
                label_count(r->sent.drops).text);
    }
}

static void add_mesh_row(text_table *table, const findings *found, const result *r)
{
    const outcomes *c = &r->counts;
    table_row(table, "%s\t%.4f\t%.2f\t%s\t%s\t%s\t%s\t%s", result_phrase(found, r).text, r->cost,
              r->bytes_per_request, label_count(c->origin_fetches).text,
              found->trace.has_sizes ? label_bytes(c->origin_bytes).text : "-",
              label_count(c->sibling_hits).text, label_count(c->false_positives).text,
              label_bytes(r->peering_bytes).text);
}

text_table results_table(const findings *found, const scene *sc)
{
    const bool is_mesh = sc->caches.nodes > 1;
    text_table table = {.align = is_mesh ? "lrrrrrrr" : "lrrrr"};
    table_row(&table, "strategy\tcost\tbytes/request\t%s",
              is_mesh ? "fetches\tfrom origin\tsibling hits\tfalse hits\tpeering"
                      : "false positives\tfalse negatives");
    for (const result *r = NULL; (r = next_row(found, sc, r));) {
        if (is_mesh)
            add_mesh_row(&table, found, r);
        else
            table_row(&table, "%s\t%.4f\t%.2f\t%.2f%%\t%.2f%%", result_phrase(found, r).text,
                      r->cost, r->bytes_per_request, percent(found, r->counts.false_positives),
                      percent(found, r->counts.false_negatives));
    }
    return table;
}

text_table timeline_table(const findings *found, const result *r)
{
    text_table table = {.align = "rrrrrrrl"};
    table_row(&table, "up to request\tsize in bits\tinterval\tmode\tbytes/request\thits\texcess\t"
                      "input");
    for (size_t i = 0; i < timeline_length(r); i++) {
        const segment_record *s = timeline_at(r, i);
        const double requests = (double)s->tally.requests;
        table_row(&table, "%s\t%s\t%s\t%u\t%.2f\t%.1f%%\t%.4f\t%s", label_count(s->end).text,
                  label_count(s->tuning.size_bits).text, label_count(s->tuning.interval).text,
                  s->tuning.mode, s->tally.sent_bits / 8 / requests,
                  100 * (double)s->tally.hits / requests, segment_excess(r, s),
                  input_name(found, s->file));
    }
    return table;
}

text_table staleness_errors_table(const findings *found, const staleness_table *t)
{
    text_table table = {.align = "rrrrrrrrr"};
    for (size_t row = 0; row <= STALENESS_INTERVALS; row++) {
        cd_buf line = {0};
        cd_buf_puts(&line, row ? label_count(t->points[0][row - 1].interval).text : "interval");
        for (size_t size = 0; size < STALENESS_SIZES; size++) {
            const staleness_point *p = &t->points[size][row ? row - 1 : 0];
            if (row)
                cd_buf_printf(&line, "\t%.3f%%\t%.3f%%", percent(found, p->false_positives),
                              percent(found, p->false_negatives));
            else
                cd_buf_printf(&line, "\t%u bits: FP\tFN", p->bits_per_object);
        }
        if (!line.failed)
            table_row(&table, "%s", (const char *)line.data);
        cd_buf_free(&line);
    }
    return table;
}
