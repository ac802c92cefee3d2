/* A sibling's status, as the view of the mesh reads it. */
#include "peerd/mesh/summary.h"
#include "tests/fuzz/fuzz.h"

static void check_text(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    REQUIRE(text != NULL);
    for (; *text; text++)
        REQUIRE(*text >= ' ' && *text <= '~');
}

static void check_savings(const json_t *savings)
{
    static const char *const counts[] = {"fetches", "bytes", "served_misses", "misses"};
    for (size_t i = 0; i < COUNT_OF(counts); i++) {
        const json_t *count = json_object_get(savings, counts[i]);
        REQUIRE(count != NULL && json_integer_value(count) >= 0);
    }
    const double ratio = json_real_value(json_object_get(savings, "served_ratio"));
    REQUIRE(ratio >= 0 && ratio <= 1);
}

static bool run_status(cd_span input)
{
    json_t *status = json_loadb(text_of(input).at, input.len, 0, NULL);
    json_t *summary = summary_of(status);
    json_decref(status);
    if (!summary)
        return false;
    check_text(summary, "own_name");
    check_text(summary, "version");
    const json_t *unheard = json_object_get(summary, "unheard");
    for (size_t i = 0; i < json_array_size(unheard); i++) {
        check_text(json_array_get(unheard, i), "name");
        check_text(json_array_get(unheard, i), "error");
    }
    json_t *savings = json_object_get(summary, "savings");
    check_savings(savings);
    json_t *each = json_pack("[OOn]", savings, savings);
    json_t *total = summary_total(each);
    check_savings(total);
    json_decref(total);
    json_decref(each);
    json_decref(summary);
    return true;
}

static const char *const status_texts[] = {
    "{\"name\":\"w\\u001b\\u00e9\",\"version\":\"0.2.0\",\"epoch\":\"01\",\"requests\":9e99,"
    "\"hits\":-4,\"served_misses\":7,\"served_repeats\":2,\"saved_with_size\":1,\"saved_bytes\":8,"
    "\"state_error\":\"full\",\"feeds\":{\"squid\":{\"log\":{\"path\":\"/a\",\"error\":\"b\"}}},"
    "\"siblings\":[{\"name\":\"e\",\"state\":\"down\",\"up\":0,\"error\":\"\\n\"},"
    "{\"state\":\"self\"},{\"state\":\"up\",\"up\":1,\"epoch\":\"02\"}]}",
    "{\"version\":\"0.1.0\",\"requests\":5,\"siblings\":[{\"hits\":1e300,\"state\":\"up\"},7]}",
    NULL};

const target sibling_status_target = {"sibling-status", run_status, status_texts};
