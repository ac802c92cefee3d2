#include "digest/replay/report/plots.h"

#include <stdlib.h>

#include "digest/replay/report/chart.h"

/* The page has this many colours, and after them two greys. */
enum { COLOURS = 8, GREY = COLOURS, INK, SPARE_COLOUR = 3 };
enum { MAX_TIMELINE_POINTS = 400 };

/* A strategy has the same colour in every chart. */
static unsigned colour_of(const result *r)
{
    if (r->strategy->method == BY_ORIGIN_ONLY || r->strategy->method == BY_ORACLE)
        return r->strategy->method == BY_ORACLE ? INK : GREY;
    unsigned i = 0;
    while (strcmp(strategy_name(i), r->name) != 0)
        i++;
    return i % COLOURS;
}

void plot_savings(const sim_results *sim, const savings *s, FILE *out)
{
    const bool sized = sim->trace.has_sizes;
    const measure charted[] = {ORIGIN_BYTES, ORIGIN_FETCHES, ORIGIN_PEAK,
                               sized ? SIBLING_BYTES : SIBLING_REQUESTS, MONEY};
    for (const measure *m = charted; m < charted + COUNT_OF(charted); m++) {
        if (!measure_is_known(sim, *m))
            continue;
        bar bars[MAX_ALTERNATIVES];
        for (size_t i = 0; i < s->count; i++) {
            const result *r = s->alternatives[i].result;
            bars[i] = (bar){phrase_of("%s", s->alternatives[i].title), measure_of(sim, s, *m, r),
                            measure_phrase(sim, s, *m, r), colour_of(r)};
        }
        chart_bars(measure_title(*m), bars, s->count, out);
    }
}

void plot_costs(const sim_results *sim, const scenario *sc, FILE *out)
{
    bar *bars = calloc(sim->result_count, sizeof *bars);
    size_t count = 0;
    for (const result *r = next_row(sim, sc, NULL); bars && r; r = next_row(sim, sc, r))
        bars[count++] =
            (bar){result_phrase(sim, r), r->cost, phrase_of("%.3f", r->cost), colour_of(r)};
    chart_bars("Cost by strategy", bars, count, out);
    free(bars);
}

/* A strategy's second line, with other settings, takes a colour that no mesh strategy has. */
static series *series_for(line_chart *chart, const result *r)
{
    const phrase name = variant_phrase(r);
    unsigned colour = colour_of(r);
    for (series *s = chart->series; s < chart->series + chart->series_count; s++) {
        if (strcmp(s->name.text, name.text) == 0)
            return s;
        if (s->colour == colour)
            colour = SPARE_COLOUR;
    }
    return chart_add_series(chart, name, colour);
}

/* The verdict tries keeping only hot copies at one budget only, and a second perfect digest. */
static bool is_only_for_verdict(const sim_results *sim, const result *r)
{
    if (r->strategy->method == BY_ORACLE)
        return r->scenario == sim->primary && (r->sharing.keep != sim->advised.keep ||
                                               r->sharing.collapse_s != sim->advised.collapse_s);
    return r->sharing.keep == CD_KEEP_HOT && sim->config->keep != CD_KEEP_HOT;
}

void plot_budgets(const sim_results *sim, const scenario *sc, FILE *out)
{
    const result *const end = sim->results + sim->result_count;
    bool varies = false;
    for (const result *r = sim->results; r < end; r++)
        varies |= r->scenario == sc && r->strategy->has_budget &&
                  r->budget_bytes != sim->results[0].budget_bytes;
    if (!varies)
        return;
    line_chart chart = {"Cost against budget", {"budget, bytes a request", .logarithmic = true}};
    for (const result *r = sim->results; r < end; r++) {
        const method how = r->strategy->method;
        const bool shown = r->strategy->has_budget || how == BY_DIGEST || how == BY_ORIGIN_ONLY ||
                           how == BY_ORACLE;
        if (r->scenario != sc || !shown || is_only_for_verdict(sim, r))
            continue;
        series *s = series_for(&chart, r);
        if (s && r->strategy->has_budget)
            series_add(s, r->budget_bytes, r->cost);
        else if (s)
            s->level = r->cost;
    }
    chart_lines(&chart, out);
}

/* The timeline. */

typedef enum quantity { SIZE, INTERVAL, MODE, BANDWIDTH, HIT_RATIO, EXCESS, QUANTITIES } quantity;

static const struct {
    const char *title;
    axis axis;
} panels[QUANTITIES] = {
    [SIZE] = {"Digest size, in bits", {.from_zero = true}},
    [INTERVAL] = {"Update interval, in requests", {.logarithmic = true}},
    [MODE] = {"Mode: 0 starting, 1 full digests, 2 patches, 3 retreat",
              {.from_zero = true, .whole = true}},
    [BANDWIDTH] = {"Bandwidth used, of the budget", {.from_zero = true, .unit = "%"}},
    [HIT_RATIO] = {"Hit ratio", {.from_zero = true, .unit = "%"}},
    [EXCESS] = {"Cost above a perfect digest's", {.from_zero = true}},
};

static double value_of(quantity q, const result *r, const segment_record *s)
{
    const double requests = (double)s->counters.requests;
    switch (q) {
    case SIZE:
        return (double)s->tuning.size_bits;
    case INTERVAL:
        return (double)s->tuning.interval;
    case MODE:
        return s->tuning.mode;
    case BANDWIDTH:
        return 100 * s->counters.sent_bits / 8 / requests / r->budget_bytes;
    case HIT_RATIO:
        return 100 * (double)s->counters.hits / requests;
    default:
        return segment_excess(r, s);
    }
}

/* Sums adjacent segments of a long timeline. The sum has the tuning of the last. */
static segment_record merged_segments(const result *r, size_t from, size_t to)
{
    segment_record sum = *timeline_at(r, to - 1);
    for (size_t i = from; i + 1 < to; i++) {
        const cd_tally *t = &timeline_at(r, i)->counters;
        sum.counters.requests += t->requests;
        sum.counters.hits += t->hits;
        sum.counters.false_positives += t->false_positives;
        sum.counters.false_negatives += t->false_negatives;
        sum.counters.sent_bits += t->sent_bits;
    }
    return sum;
}

static void add_timeline(series *s, quantity q, const result *r)
{
    const size_t length = timeline_length(r);
    const size_t stride = length / MAX_TIMELINE_POINTS + 1;
    for (size_t from = 0; from < length; from += stride) {
        const segment_record sum =
            merged_segments(r, from, from + stride < length ? from + stride : length);
        series_add(s, (double)sum.end, value_of(q, r, &sum));
    }
}

static void mark_files(line_chart *chart, const sim_results *sim)
{
    const size_t files = sim->config->path_count;
    if (files < 2 || files > MAX_MARKS || sim->trace.merged)
        return;
    uint64_t start = 0;
    for (size_t i = 0; i < files; start += sim->file_requests[i++]) {
        const char *path = input_name(sim, i);
        const char *slash = strrchr(path, '/');
        chart->marks[chart->mark_count++] = (mark){(double)start, slash ? slash + 1 : path};
    }
}

static bool is_charted(const sim_results *sim, const scenario *sc, const result *r)
{
    return r->scenario == sc && timeline_length(r) > 0 &&
           r->budget_bytes == sim->results[0].budget_bytes;
}

bool has_timelines(const sim_results *sim, const scenario *sc)
{
    for (size_t i = 0; i < sim->result_count; i++)
        if (is_charted(sim, sc, &sim->results[i]))
            return true;
    return false;
}

void plot_timelines(const sim_results *sim, const scenario *sc, FILE *out)
{
    for (quantity q = 0; q < QUANTITIES; q++) {
        line_chart chart = {panels[q].title,
                            {"requests", .from_zero = true, .whole = true},
                            panels[q].axis,
                            .stepped = true};
        for (const result *r = sim->results; r < sim->results + sim->result_count; r++)
            if (is_charted(sim, sc, r) && (q != MODE || r->sent.tuning.mode != 0))
                add_timeline(chart_add_series(&chart, result_phrase(sim, r), colour_of(r)), q, r);
        mark_files(&chart, sim);
        if (chart.series_count > 0)
            chart_lines(&chart, out);
    }
}

void plot_staleness(const sim_results *sim, const staleness_table *t, FILE *out)
{
    for (int negatives = 0; negatives < 2; negatives++) {
        line_chart chart = {negatives ? "False negatives, of all requests"
                                      : "False positives, of all requests",
                            {"update interval, in requests", .logarithmic = true},
                            {.logarithmic = true, .unit = "%"}};
        for (unsigned size = 0; size < STALENESS_SIZES; size++) {
            const staleness_point *p = t->points[size];
            series *s =
                chart_add_series(&chart, phrase_of("%u bits an object", p->bits_per_object), size);
            for (; p < t->points[size] + STALENESS_INTERVALS; p++)
                series_add(s, (double)p->interval,
                           100 * (double)(negatives ? p->false_negatives : p->false_positives) /
                               (double)sim->trace.requests);
        }
        chart_lines(&chart, out);
    }
}
