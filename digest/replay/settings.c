#include "digest/replay/settings.h"

#include "digest/replay/strategy.h"

static bool parse_list(const option_type *type, const option *opt, const char *text,
                       value_list *list, cd_error *err)
{
    slice rest = slice_of(text);
    list->count = 0;
    do {
        char value[64];
        const slice item = slice_trim(slice_until(&rest, ','));
        snprintf(value, sizeof value, "%.*s", SLICE_ARG(item));
        if (list->count == MAX_VALUES)
            return CD_FAIL(err, CD_INVALID, "has more than %d values", MAX_VALUES);
        if (!type->parse(opt, value, &list->values[list->count++], err))
            return false;
    } while (rest.len > 0);
    return true;
}

static bool parse_counts(const option *opt, const char *text, void *field, cd_error *err)
{
    return parse_list(&option_count, opt, text, field, err);
}

static bool parse_numbers(const option *opt, const char *text, void *field, cd_error *err)
{
    return parse_list(&option_number, opt, text, field, err);
}

static bool parse_choices(const option *opt, const char *text, void *field, cd_error *err)
{
    return parse_list(&option_choice, opt, text, field, err);
}

static const option_type counts = {parse_counts, NULL};
static const option_type numbers = {parse_numbers, NULL};
static const option_type choices = {parse_choices, NULL};

static const char *policy_name(size_t i)
{
    return i == 0 ? policy_lru.name : NULL;
}

static const char *accounting_name(size_t i)
{
    static const char *const names[] = {"wire", "model", NULL};
    return names[i];
}

#define AT(field) offsetof(replay_settings, field)

static const option table[] = {
    {"capacity", "N,...", &counts, AT(capacities), NULL,
     "Cache sizes in objects (default a tenth of the objects in the log's first million requests)",
     .min = 1, .max = CD_MAX_CAPACITY},
    {"budget", "BYTES,...", &numbers, AT(budgets), "2.5", "Budgets in bytes a request",
     .min = 0.001, .max = 1e9},
    {"strategy", "NAME,...", &choices, AT(strategies), NULL, "What to compare (default all)",
     .choice = strategy_name},
    {"policy", "NAME", &option_choice, AT(policy), "lru", "The cache's policy",
     .choice = policy_name},
    {"miss-penalty", "M", &option_number, AT(miss_penalty), "3",
     "The cost of going to the origin, where asking the cache costs 1", .min = 1, .max = 1e6},
    {"accounting", "NAME", &option_choice, AT(accounting), "wire",
     "Charge the bytes that peerd would send, or as the paper does", .choice = accounting_name},
    {"idle-rate", "BYTES", &option_number, AT(idle_rate), "0",
     "Bytes a second on top of the budget, for heartbeats and a quiet node's changes", .max = 1e12},
    {"json", NULL, &option_switch, AT(json), .help = "Print JSON"},
    {"help", NULL, &option_switch, AT(help), .help = "Print this help", .letter = 'h'},
    {"version", NULL, &option_switch, AT(version), .help = "Print the version"},
    {0},
};

bool settings_parse(replay_settings *settings, int argc, char **argv, cd_error *err)
{
    const option_group groups[] = {
        {"Options", table, settings}, {"Logs", trace_options, &settings->trace}, {0}};
    int first;
    *settings = (replay_settings){0};
    if (!options_preset(groups, err) || !options_parse(groups, argc, argv, &first, err))
        return false;
    settings->paths = argv + first;
    settings->path_count = (size_t)(argc - first);
    if (first == argc && !settings->help && !settings->version)
        return CD_FAIL(err, CD_INVALID, "name a log, or - for standard input");
    return true;
}

void settings_print_help(FILE *out)
{
    fputs("Usage: digest-replay [OPTION]... FILE...|-\n"
          "Replay HTTP logs or traces through a cache, and compare ways of advertising it.\n",
          out);
    options_print_help(
        (const option_group[]){{"Options", table, NULL}, {"Logs", trace_options, NULL}, {0}}, out);
}
