#include "plugin/api/reasons.h"

#include "digest/util/json.h"
#include "plugin/api/plugin.h"

/* A count is large from this many, if that is also this share of the total. */
enum { LARGE_COUNT = 10, LARGE_PERCENT = 10 };

/* A reason has ended once it is this many times overdue, which is seldom so by chance. */
enum { OVERDUE_TIMES = 5 };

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

const json_t *reasons_find(const json_t *status, unshared_kind kind, const char *name)
{
    return json_object_get(json_object_get(json_object_get(status, kinds[kind].key), "reasons"),
                           name);
}

void reasons_track(const char *plugin_name, json_t *status, json_t *seen)
{
    for (size_t kind = 0; kind < UNSHARED_KINDS; kind++) {
        const json_t *table = json_object_get(status, kinds[kind].key);
        const double total = number_at(table, "total");
        const char *name;
        json_t *reason;
        json_object_foreach (json_object_get(table, "reasons"), name, reason) {
            char key[3 * MAX_NAME_LEN];
            snprintf(key, sizeof key, "%s %zu %s", plugin_name, kind, name);
            const double count = number_at(reason, "count");
            if (count != number_at(json_object_get(seen, key), "count"))
                json_object_set_new(seen, key,
                                    json_pack("{sf sf}", "count", count, "total", total));
            const double since = total - number_at(json_object_get(seen, key), "total");
            json_object_set_new(reason, "objects_since", json_integer((json_int_t)since));
        }
    }
}

void reasons_diagnose(const char *plugin_name, const json_t *status, json_t *findings)
{
    for (size_t kind = 0; kind < UNSHARED_KINDS; kind++) {
        const json_t *table = json_object_get(status, kinds[kind].key);
        const double total = number_at(table, "total");
        const char *name;
        const json_t *reason;
        json_object_foreach (json_object_get(table, "reasons"), name, reason) {
            const double count = number_at(reason, "count");
            const double since = number_at(reason, "objects_since");
            if (count < LARGE_COUNT || 100 * count < LARGE_PERCENT * total)
                continue;
            const bool has_ended = since * count >= OVERDUE_TIMES * (total - since);
            char check[2 * MAX_NAME_LEN];
            snprintf(check, sizeof check, "%s %s", plugin_name, name);
            plugin_finding(findings, check,
                           has_ended ? NULL : json_string_value(json_object_get(reason, "fix")),
                           "%.0f of %.0f %s%s: %s", count, total, kinds[kind].text,
                           has_ended ? ", but none lately" : "", text_at(reason, "text"));
        }
    }
}
