#include "peerd/purge/results.h"

static json_int_t confirmed_by(const json_t *node)
{
    return json_integer_value(json_object_get(node, "confirmed"));
}

static const char *string_in(const json_t *node, const char *key)
{
    return json_string_value(json_object_get(node, key));
}

uint64_t purge_count_unanswered(const json_t *progress, json_int_t last, bool reachable_only)
{
    uint64_t total = 0;
    size_t i;
    const json_t *node;
    json_array_foreach (json_object_get(progress, "nodes"), i, node) {
        const bool counts = !reachable_only || !string_in(node, "error");
        if (counts && !string_in(node, "failure") && confirmed_by(node) < last)
            total += (uint64_t)(last - confirmed_by(node));
    }
    return total;
}

json_t *purge_results(const json_t *progress, json_int_t last, size_t *unconfirmed)
{
    json_t *results = json_array();
    *unconfirmed = 0;
    size_t i;
    const json_t *node;
    json_array_foreach (json_object_get(progress, "nodes"), i, node) {
        const char *error = string_in(node, "failure");
        if (!error && confirmed_by(node) < last)
            error = string_in(node, "error") ? string_in(node, "error")
                                             : "its proxy has not applied it yet";
        *unconfirmed += error != NULL;
        json_array_append_new(results,
                              json_pack("{ss? sb sO? ss?}", "name", string_in(node, "name"),
                                        "confirmed", !error, "removed",
                                        json_object_get(node, "removed"), "error", error));
    }
    return results;
}
