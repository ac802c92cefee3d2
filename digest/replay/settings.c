#include "digest/replay/settings.h"

#include <math.h>
#include <sched.h>
#include <stdlib.h>
#include <strings.h>

#include "digest/core/slice.h"
#include "digest/replay/sim/policy.h"
#include "digest/replay/sim/strategy.h"

/* Types of value. */

/* How many bytes a unit such as "GB", "GiB" or "G" is; 0 if it is none. "M" counts objects. */
static double unit_bytes(const char *unit)
{
    static const char prefixes[] = "kmgtp";
    if (strcasecmp(unit, "B") == 0)
        return 1;
    const char *prefix = *unit ? strchr(prefixes, *unit | 0x20) : NULL;
    if (!prefix)
        return 0;
    const double power = (double)(prefix - prefixes + 1);
    if (strcasecmp(unit + 1, "iB") == 0)
        return pow(1024, power);
    return strcasecmp(unit + 1, "B") == 0 || (!unit[1] && power > 2) ? pow(1000, power) : 0;
}

static bool parse_size(const option *opt, const char *text, void *field, cd_error *err)
{
    cache_size *size = field;
    char *end;
    const double number = strtod(text, &end);
    const double unit = end == text ? 0 : unit_bytes(end + (*end == ' '));
    size->in_bytes = unit > 0;
    if (!size->in_bytes) {
        if (option_count.parse(opt, text, &size->amount, NULL))
            return true;
        return CD_FAIL(err, CD_INVALID,
                       "is no capacity; give 1 to %d objects, as in 16000 or 16k, or bytes, as in "
                       "20GB",
                       CD_MAX_CAPACITY);
    }
    if (!(number * unit >= 1 && number * unit <= 1e17))
        return CD_FAIL(err, CD_INVALID, "is out of range; give 1B to 100PB");
    size->amount = (uint64_t)round(number * unit);
    return true;
}

static bool parse_list(const option_type *type, const option *opt, const char *text,
                       value_list *list, cd_error *err)
{
    slice rest = slice_of(text);
    list->count = 0;
    do {
        char value[128];
        const slice item = slice_trim(slice_until(&rest, ','));
        snprintf(value, sizeof value, "%.*s", SLICE_ARG(item));
        if (list->count == MAX_VALUES)
            return CD_FAIL(err, CD_INVALID, "has more than %d values", MAX_VALUES);
        if (!type->parse(opt, value, &list->values[list->count++], err))
            return false;
    } while (rest.len > 0);
    return true;
}

static bool parse_sizes(const option *opt, const char *text, void *field, cd_error *err)
{
    return parse_list(&(option_type){parse_size, NULL}, opt, text, field, err);
}

static bool parse_numbers(const option *opt, const char *text, void *field, cd_error *err)
{
    return parse_list(&option_number, opt, text, field, err);
}

static bool parse_choices(const option *opt, const char *text, void *field, cd_error *err)
{
    return parse_list(&option_choice, opt, text, field, err);
}

static const char *spread_name(size_t i)
{
    static const char *const names[] = {"round-robin", "client", "file", NULL};
    return names[i];
}

static const char *accounting_name(size_t i)
{
    static const char *const names[] = {"wire", "model", NULL};
    return names[i];
}

static const char *keep_name(size_t i)
{
    static const cd_keep_rule rules[] = {CD_KEEP_ALWAYS, CD_KEEP_NEVER, CD_KEEP_HOT};
    return i < COUNT_OF(rules) ? cd_keep_rule_name(rules[i]) : NULL;
}

static const option_type sizes = {parse_sizes, NULL};
static const option_type numbers = {parse_numbers, NULL};
static const option_type choices = {parse_choices, NULL};

/* The options. */

#define AT(field) offsetof(replay_settings, field)

static const option cache_options[] = {
    {"capacity", "N,...", &sizes, AT(sim.capacities), NULL,
     "Each cache's size: objects, as in 16k or 2M, or bytes, as in 200MB or 20G (default a tenth "
     "of the objects in the first million requests)",
     .min = 1, .max = CD_MAX_CAPACITY},
    {"policy", "NAME,...", &choices, AT(sim.policies), "lru", "What a cache evicts",
     .choice = policy_name},
    {"nodes", "N", &option_count, AT(sim.nodes), NULL,
     "Spread the requests over a mesh of N caches (default one cache, asked by a client with none)",
     .min = 1, .max = MAX_NODES},
    {"spread", "HOW", &option_choice, AT(spread), "round-robin", "Which node a request comes to",
     .choice = spread_name},
    {0},
};

static const option timing_options[] = {
    {"ttl", "SECONDS", &option_number, AT(sim.ttl_s), NULL,
     "An object's lifetime, where the log gives none (default for ever)", .min = 0.001,
     .max = 1e10},
    {"trust-log", NULL, &option_switch, AT(sim.trusts_log), NULL,
     "Give a verdict even if the log does not show what the cache could store"},
    {"origin-time", "SECONDS", &option_number, AT(sim.origin_time_s), NULL,
     "How long the origin takes to answer a mesh, where the log does not say (default the log's "
     "mean, or 0)",
     .max = 3600},
    {"delay", "SECONDS", &option_number, AT(sim.delay_s), "0",
     "How long a message or an object takes from one node to another", .max = 60},
    {0},
};

static const option strategy_options[] = {
    {"strategy", "NAME,...", &choices, AT(sim.strategies), NULL,
     "What to compare (default those that suit the log, but not best-static)",
     .choice = strategy_name},
    {"budget", "BYTES,...", &numbers, AT(sim.budgets), NULL,
     "Bytes a request on each link (default 2.5)", .min = 0.001, .max = 1e9},
    {"miss-penalty", "M,...", &numbers, AT(sim.miss_penalties), "3",
     "The cost of going to the origin, where asking a cache costs 1", .min = 1, .max = 1e6},
    {"collapse", "SECONDS", &option_number, AT(sim.collapse_s), NULL,
     "Take leases, and wait at most so long for a sibling's fetch; 0 for none", .max = 600},
    {"keep", "RULE", &option_choice, AT(keep), NULL,
     "Which of a sibling's copies a node stores (default always)", .choice = keep_name},
    {"packet-overhead", "BYTES", &option_count, AT(sim.packet_overhead_bytes), "0",
     "Charge each packet of digests, queries or leases this much more",
     .max = CD_MAX_PACKET_OVERHEAD},
    {"accounting", "NAME", &option_choice, AT(sim.accounting), "wire",
     "Charge the bytes that peerd would send, or as the paper does", .choice = accounting_name},
    {"idle-rate", "BYTES", &option_number, AT(sim.idle_bytes_per_s), "0",
     "Bytes a second on top of the budget, for heartbeats and a quiet node's changes", .max = 1e12},
    {"hourly-period", "SECONDS", &option_number, AT(sim.hourly_period_s), "3600",
     "How often hourly sends its digest", .min = 0.001, .max = 1e9},
    {"hourly-bits", "BITS", &option_number, AT(sim.hourly_bits), "5",
     "hourly's bits for each object", .min = 1, .max = 64},
    {"static-size", "BITS", &option_count, AT(sim.static_size_bits), NULL, "static's filter size",
     .min = 1, .max = UINT32_MAX},
    {"static-interval", "REQUESTS", &option_count, AT(sim.static_interval), NULL,
     "static's update interval", .min = 1, .max = 1e15},
    {0},
};

static const option workload_options[] = {
    {"generate", "REQUESTS", &option_count, AT(sim.workload.requests), NULL,
     "Play a made-up workload of this many requests, as in 1M", .min = 1, .max = 1e12},
    {"objects", "N", &option_count, AT(sim.workload.objects), "200k", "The size of its catalogue",
     .min = 1, .max = 1e12},
    {"skew", "S", &option_number, AT(sim.workload.skew), "0.9",
     "Zipf's exponent over the catalogue", .max = 4},
    {"seed", "N", &option_count, AT(sim.workload.seed), "1", "Another seed gives other requests",
     .max = 1e15},
    {0},
};

static const option report_options[] = {
    {"json", NULL, &option_switch, AT(json), .help = "Print JSON"},
    {"csv", NULL, &option_switch, AT(csv),
     .help = "Print CSV: the results, or else the timeline or the staleness table if asked for"},
    {"html", "FILE", &option_text, AT(html_path), .help = "Also write one page with charts"},
    {"price-per-gb", "PRICE", &option_number, AT(sim.origin_price_per_gb), NULL,
     "Add money, at this price for each GB from the origin", .max = 1e9},
    {"sibling-price-per-gb", "PRICE", &option_number, AT(sim.sibling_price_per_gb), "0",
     "And at this price for each GB between nodes", .max = 1e9},
    {"timeline", NULL, &option_switch, AT(sim.timeline),
     .help = "Add what each controller chose and spent in each segment"},
    {"staleness", NULL, &option_switch, AT(sim.staleness),
     .help = "Add false positives and negatives against the update interval"},
    {"threads", "N", &option_count, AT(sim.threads), NULL,
     "Use this many threads (default one for each core); the output is the same", .min = 1,
     .max = 1024},
    {"help", NULL, &option_switch, AT(help), .help = "Print this help", .letter = 'h'},
    {"version", NULL, &option_switch, AT(version), .help = "Print the version"},
    {0},
};

typedef struct all_options {
    option_group groups[7];
} all_options;

static all_options options_of(replay_settings *settings)
{
    return (all_options){{{"Caches", cache_options, settings},
                          {"Time", timing_options, settings},
                          {"Strategies", strategy_options, settings},
                          {"Logs", trace_options, &settings->sim.trace},
                          {"Without a log", workload_options, settings},
                          {"Reports", report_options, settings}}};
}

/* Options that do not go together. */

static bool check_input(sim_config *s, cd_error *err)
{
    if (s->path_count == 0 && s->workload.requests == 0)
        return CD_FAIL(err, CD_INVALID,
                       "name a log, or - for standard input; with no log, try --generate 1M");
    if (s->path_count > 0 && s->workload.requests > 0)
        return CD_FAIL(err, CD_INVALID, "--generate takes the place of a log; give only one");
    if (s->spread == SPREAD_CLIENT && s->nodes < 2)
        return CD_FAIL(err, CD_INVALID, "--spread client needs --nodes, 2 or more");
    if (s->spread != SPREAD_FILE)
        return true;
    if (s->nodes == 0)
        s->nodes = s->path_count;
    if (s->nodes != s->path_count || s->nodes < 2 || s->nodes > MAX_NODES)
        return CD_FAIL(err, CD_INVALID,
                       "--spread file needs one log for each of 2 to %d nodes, and has %zu",
                       MAX_NODES, s->path_count);
    if (strcmp(s->trace.order, "given") == 0)
        return CD_FAIL(err, CD_INVALID, "--spread file plays the logs side by side; drop --order");
    s->trace.order = "time";
    return true;
}

static bool check_objects(const sim_config *s, const char *what, cd_error *err)
{
    for (size_t i = 0; i < s->capacities.count; i++)
        if (s->capacities.values[i].size.in_bytes)
            return CD_FAIL(err, CD_INVALID, "%s needs a --capacity in objects, not bytes", what);
    return true;
}

static bool check_alone(const sim_config *s, const char *what, cd_error *err)
{
    if (s->nodes > 1)
        return CD_FAIL(err, CD_INVALID, "%s is for a single cache; leave out --nodes", what);
    if (s->delay_s > 0 || s->packet_overhead_bytes > 0)
        return CD_FAIL(err, CD_INVALID, "%s models neither --delay nor --packet-overhead", what);
    return check_objects(s, what, err);
}

static bool check_strategy(const sim_config *s, const char *name, cd_error *err)
{
    const strategy *chosen = strategy_named(name);
    if (chosen->needs_mesh && s->nodes < 2)
        return CD_FAIL(err, CD_INVALID, "%s needs a mesh; give --nodes, 2 or more", name);
    if (chosen->is_static && s->static_size_bits == 0)
        return CD_FAIL(err, CD_INVALID, "%s needs --static-size and --static-interval", name);
    if (chosen->method == BY_GRID)
        return check_alone(s, name, err);
    return true;
}

static bool check_sharing(const sim_config *s, cd_error *err)
{
    const bool has_mesh = s->nodes > 1 || (s->nodes == 0 && s->strategies.count == 0);
    if (!has_mesh && (s->collapse_s > 0 || s->keep != CD_KEEP_UNSET || s->origin_time_s > 0))
        return CD_FAIL(err, CD_INVALID,
                       "--collapse, --keep and --origin-time need a mesh; give --nodes, 2 or more");
    if (s->packet_overhead_bytes > 0 && config_uses_model(s))
        return CD_FAIL(err, CD_INVALID, "--packet-overhead needs --accounting wire");
    if (s->sibling_price_per_gb > 0 && !is_given(s->origin_price_per_gb))
        return CD_FAIL(err, CD_INVALID, "--sibling-price-per-gb needs --price-per-gb");
    return true;
}

static bool check(replay_settings *settings, cd_error *err)
{
    sim_config *s = &settings->sim;
    for (size_t i = 0; spread_name(i); i++)
        if (strcmp(spread_name(i), settings->spread) == 0)
            s->spread = (spread)i;
    if (!trace_settings_check(&s->trace, err))
        return false;
    if (settings->keep)
        cd_keep_rule_parse(settings->keep, &s->keep);
    if (!check_input(s, err))
        return false;
    if (!check_sharing(s, err))
        return false;
    if ((s->static_size_bits == 0) != (s->static_interval == 0))
        return CD_FAIL(err, CD_INVALID, "--static-size and --static-interval go together");
    settings->html_to_stdout = s->charts && strcmp(settings->html_path, "-") == 0;
    if (settings->json + settings->csv + settings->html_to_stdout > 1)
        return CD_FAIL(err, CD_INVALID, "give only one of --json, --csv and --html -");
    if (settings->csv && s->timeline && s->staleness)
        return CD_FAIL(err, CD_INVALID, "CSV holds one table; give --timeline or --staleness");
    for (size_t i = 0; i < s->strategies.count; i++)
        if (!check_strategy(s, s->strategies.values[i].name, err))
            return false;
    if (s->static_size_bits > 0 && !check_objects(s, "static", err))
        return false;
    if (s->staleness)
        return check_alone(s, "--staleness", err);
    return true;
}

static uint64_t usable_cores(void)
{
    cpu_set_t cores;
    return sched_getaffinity(0, sizeof cores, &cores) == 0 ? (uint64_t)CPU_COUNT(&cores) : 1;
}

bool settings_parse(replay_settings *settings, int argc, char **argv, cd_error *err)
{
    const all_options all = options_of(settings);
    int first;
    *settings = (replay_settings){.sim = {.origin_time_s = NOT_GIVEN,
                                          .collapse_s = NOT_GIVEN,
                                          .origin_price_per_gb = NOT_GIVEN,
                                          .threads = usable_cores()}};
    if (!options_preset(all.groups, err))
        return false;
    if (!options_parse(all.groups, argc, argv, &first, err))
        return false;
    settings->sim.charts = settings->html_path != NULL;
    settings->sim.paths = argv + first;
    settings->sim.path_count = (size_t)(argc - first);
    if (settings->help || settings->version)
        return true;
    return check(settings, err);
}

void settings_release(replay_settings *settings)
{
    const all_options all = options_of(settings);
    options_release(all.groups);
}

void settings_print_help(FILE *out)
{
    fputs("Usage: digest-replay [OPTION]... FILE...|-\n"
          "   or: digest-replay [OPTION]... --generate REQUESTS\n"
          "Replay HTTP logs or traces through caches, and say what peering would gain.\n"
          "Every combination of the values in lists is run.\n",
          out);
    const all_options all = options_of(&(replay_settings){0});
    options_print_help(all.groups, out);
}
