#include "plugin/api/reasons.h"

#include "plugin/api/plugin.h"

/* A count is large from this many, if that is also this share of the total. */
enum { LARGE_COUNT = 10, LARGE_PERCENT = 10 };

static const struct {
    const char *key;
    const char *text;
} kinds[UNSHARED_KINDS] = {
    [NOT_ADVERTISED] = {"not_advertised", "cached objects were not advertised"},
    [NOT_FETCHED] = {"not_fetched",
                     "objects for which a sibling was selected did not come from it"},
};

const char *reasons_key(unshared_kind kind)
{
    return kinds[kind].key;
}

void reasons_report(json_t *status, unshared_kind kind, const unshared_reason *reasons,
                    const uint64_t *counts, uint64_t total)
{
    json_t *by_name = json_object();
    for (size_t i = 0; reasons[i].name; i++)
        json_object_set_new(by_name, reasons[i].name,
                            json_pack("{sI ss ss?}", "count", (json_int_t)counts[i], "text",
                                      reasons[i].text, "fix", reasons[i].fix));
    json_object_set_new(status, kinds[kind].key,
                        json_pack("{sI so}", "total", (json_int_t)total, "reasons", by_name));
}

void reasons_diagnose(const char *plugin_name, const json_t *status, json_t *findings)
{
    for (size_t kind = 0; kind < UNSHARED_KINDS; kind++) {
        const json_t *table = json_object_get(status, kinds[kind].key);
        const double total = json_number_value(json_object_get(table, "total"));
        const char *name;
        const json_t *reason;
        json_object_foreach (json_object_get(table, "reasons"), name, reason) {
            const double count = json_number_value(json_object_get(reason, "count"));
            if (count < LARGE_COUNT || 100 * count < LARGE_PERCENT * total)
                continue;
            char check[2 * MAX_NAME_LEN];
            snprintf(check, sizeof check, "%s %s", plugin_name, name);
            plugin_finding(findings, check, json_string_value(json_object_get(reason, "fix")),
                           "%.0f of %.0f %s: %s", count, total, kinds[kind].text,
                           json_string_value(json_object_get(reason, "text")));
        }
    }
}
