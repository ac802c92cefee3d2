#include "peerd/status/differences.h"

#include "digest/util/json.h"
#include "plugin/api/finding.h"

enum { NAMES_SHOWN = 4 };

/* From each setting to its values, and from each value to the names of the nodes that have it. */
static json_t *collect(const json_t *rows, const char *field)
{
    json_t *settings = json_object();
    size_t i;
    const json_t *row;
    json_array_foreach (rows, i, row) {
        const char *setting;
        const json_t *value;
        json_object_foreach (json_object_get(row, field), setting, value) {
            json_object_update_missing_new(settings, json_pack("{s{}}", setting));
            json_t *values = json_object_get(settings, setting);
            json_object_update_missing_new(values, json_pack("{s[]}", json_string_value(value)));
            json_array_append(json_object_get(values, json_string_value(value)),
                              json_object_get(row, "name"));
        }
    }
    return settings;
}

/* Such as: keep differs: always on a, b; hot on c. */
static json_t *describe(const char *setting, json_t *values)
{
    cd_buf text = {0};
    cd_buf_printf(&text, "%s differs", setting);
    const char *separator = ":";
    const char *value;
    const json_t *names;
    json_object_foreach (values, value, names) {
        cd_buf_printf(&text, "%s %s on", separator, *value ? value : "unset");
        separator = ";";
        for (size_t i = 0; i < json_array_size(names) && i < NAMES_SHOWN; i++)
            cd_buf_printf(&text, "%s %s", i > 0 ? "," : "",
                          json_string_value(json_array_get(names, i)));
        if (json_array_size(names) > NAMES_SHOWN)
            cd_buf_printf(&text, " and %zu more", json_array_size(names) - NAMES_SHOWN);
    }
    json_t *detail = json_text(slice_of_bytes(text.data, text.len));
    cd_buf_free(&text);
    return detail;
}

/* NULL if nodes are meant to differ in it. */
static const char *advice_on(const char *setting)
{
    if (strcmp(setting, "zone") == 0 || strcmp(setting, "proxy") == 0)
        return NULL;
    if (strcmp(setting, "version") == 0)
        return "finish the upgrade";
    if (strcmp(setting, "generation") == 0)
        return "finish the deploy, since copies are shared only within one generation";
    return "unless that is meant, give every node the same setting";
}

static void compare(const json_t *rows, const char *field, bool must_match, json_t *findings)
{
    json_t *settings = collect(rows, field);
    const char *setting;
    json_t *values;
    json_object_foreach (settings, setting, values) {
        if (json_object_size(values) < 2)
            continue;
        json_t *detail = describe(setting, values);
        const char *text = detail ? json_string_value(detail) : setting;
        if (must_match)
            plugin_finding(findings, "mesh",
                           "make it the same on every node; until then they share nothing", "%s",
                           text);
        else
            plugin_warning(findings, "mesh", advice_on(setting), "%s", text);
        json_decref(detail);
    }
    json_decref(settings);
}

json_t *differences_of(const json_t *rows)
{
    json_t *findings = json_array();
    compare(rows, "must_match", true, findings);
    compare(rows, "settings", false, findings);
    return findings;
}
