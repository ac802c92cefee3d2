#include "digest/replay/report/savings.h"

#define BYTES_PER_GB 1e9
#define MONTH_MS (30 * 86400e3)

static const result *find_baseline(const sim_results *sim, const char *name)
{
    for (const result *r = sim->results; r < sim->results + sim->result_count; r++)
        if (r->scenario == sim->primary && strcmp(r->name, name) == 0)
            return r;
    return NULL;
}

savings savings_of(const sim_results *sim, const result *peerd)
{
    const alternative all[MAX_ALTERNATIVES] = {
        {"none", "no peering", find_baseline(sim, "none")},
        {"hourly", "hourly digests", find_baseline(sim, "hourly")},
        {"consistent-hash", "hashing", find_baseline(sim, "consistent-hash")},
        {"peerd", "peerd", peerd}};
    savings s = {0};
    for (size_t i = 0; sim->primary->caches.nodes > 1 && i < MAX_ALTERNATIVES; i++)
        if (all[i].result)
            s.alternatives[s.count++] = all[i];
    return s;
}

static double share_saved(double amount, double without_peering)
{
    return without_peering > 0 ? 1 - amount / without_peering : 0;
}

double fetches_saved(const savings *s, const result *r)
{
    return share_saved((double)r->counts.origin_fetches,
                       (double)s->alternatives[0].result->counts.origin_fetches);
}

double bytes_saved(const savings *s, const result *r)
{
    return share_saved(r->counts.origin_bytes, s->alternatives[0].result->counts.origin_bytes);
}

double money_spent(const sim_config *config, const result *r)
{
    return (r->counts.origin_bytes * config->origin_price_per_gb +
            bytes_between_nodes(r) * config->sibling_price_per_gb) /
           BYTES_PER_GB;
}

typedef enum unit { COUNT, BYTES, PERCENT, CURRENCY } unit;

static const struct {
    const char *title;
    unit unit;
    bool is_saving; /* over no peering */
    bool needs_sizes;
    bool needs_clock;
} measures[MEASURES] = {
    [ORIGIN_BYTES] = {"Origin bytes", BYTES, .needs_sizes = true},
    [BYTES_SAVED] = {"Origin bytes saved", PERCENT, .is_saving = true, .needs_sizes = true},
    [ORIGIN_FETCHES] = {"Origin fetches", COUNT},
    [FETCHES_SAVED] = {"Origin fetches saved", PERCENT, .is_saving = true},
    [ORIGIN_PEAK] = {"Peak origin fetches a second", COUNT, .needs_clock = true},
    [SIBLING_REQUESTS] = {"Requests between nodes", COUNT},
    [SIBLING_BYTES] = {"Bytes between nodes", BYTES, .needs_sizes = true},
    [CONTROL_BYTES] = {"Bytes of digests and leases", BYTES},
    [MONEY] = {"Money, over the log", CURRENCY},
    [MONEY_SAVED_MONTHLY] = {"Money saved in 30 days", CURRENCY, .is_saving = true,
                             .needs_clock = true},
};

const char *measure_title(measure m)
{
    return measures[m].title;
}

bool measure_is_known(const sim_results *sim, measure m)
{
    return (!measures[m].needs_sizes || sim->trace.has_sizes) &&
           (!measures[m].needs_clock || sim->trace.duration_ms > 0) &&
           (measures[m].unit != CURRENCY || is_given(sim->config->origin_price_per_gb));
}

double measure_of(const sim_results *sim, const savings *s, measure m, const result *r)
{
    const sim_config *config = sim->config;
    switch (m) {
    case ORIGIN_BYTES:
        return r->counts.origin_bytes;
    case BYTES_SAVED:
        return 100 * bytes_saved(s, r);
    case ORIGIN_FETCHES:
        return (double)r->counts.origin_fetches;
    case FETCHES_SAVED:
        return 100 * fetches_saved(s, r);
    case ORIGIN_PEAK:
        return (double)r->counts.origin_peak;
    case SIBLING_REQUESTS:
        return (double)r->counts.queries;
    case SIBLING_BYTES:
        return bytes_between_nodes(r);
    case CONTROL_BYTES:
        return r->peering_bytes + r->leases.bytes;
    case MONEY:
        return money_spent(config, r);
    default:
        return (money_spent(config, s->alternatives[0].result) - money_spent(config, r)) *
               MONTH_MS / (double)sim->trace.duration_ms;
    }
}

phrase measure_phrase(const sim_results *sim, const savings *s, measure m, const result *r)
{
    if (measures[m].is_saving && r == s->alternatives[0].result)
        return phrase_of("-");
    const double value = measure_of(sim, s, m, r);
    switch (measures[m].unit) {
    case COUNT:
        return phrase_of("%s", label_count((uint64_t)value).text);
    case BYTES:
        return phrase_of("%s", label_bytes(value).text);
    case PERCENT:
        return phrase_of("%.1f%%", value);
    default:
        return phrase_of("%.2f", value);
    }
}

text_table savings_table(const sim_results *sim, const savings *s)
{
    static const char *const aligns[MAX_ALTERNATIVES + 1] = {"l", "lr", "lrr", "lrrr", "lrrrr"};
    text_table table = {.align = aligns[s->count]};
    phrase line = {""};
    for (size_t i = 0; i < s->count; i++)
        line = phrase_of("%s\t%s", line.text, s->alternatives[i].title);
    table_row(&table, "%s", line.text);
    for (measure m = 0; m < MEASURES; m++) {
        if (!measure_is_known(sim, m))
            continue;
        line = phrase_of("%s", measures[m].title);
        for (size_t i = 0; i < s->count; i++)
            line = phrase_of("%s\t%s", line.text,
                             measure_phrase(sim, s, m, s->alternatives[i].result).text);
        table_row(&table, "%s", line.text);
    }
    return table;
}

void describe_savings(const sim_results *sim, const savings *s, text_list *sentences)
{
    const sim_config *config = sim->config;
    const result *last = s->alternatives[s->count - 1].result;
    if (strategy_is_peerds(last->strategy))
        add_line(sentences, "peerd is %s at %g bytes a request.", variant_phrase(last).text,
                 last->budget_bytes);
    if (measure_is_known(sim, ORIGIN_PEAK))
        add_line(sentences, "The peak leaves out the first tenth of the requests, when the caches "
                            "are cold.");
    if (measure_is_known(sim, MONEY))
        add_line(sentences, "A GB costs %g from the origin, and %g between nodes.",
                 config->origin_price_per_gb, config->sibling_price_per_gb);
}
