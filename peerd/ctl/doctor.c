/* digestctl doctor: the plugins' checks, those of the status, and what the siblings answer. */
#include "digest/util/table.h"
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"
#include "peerd/status/checks.h"

static const json_t *node_named(const json_t *view, const char *name)
{
    const json_t *nodes = json_object_get(view, "nodes");
    for (size_t i = 1; i < json_array_size(nodes); i++)
        if (strcmp(text_at(json_array_get(nodes, i), "name"), name) == 0)
            return json_array_get(nodes, i);
    return NULL;
}

/* A peerd of an earlier release gives no view, or one without these findings. */
static void check_mesh(const char *socket_path, const json_t *status, json_t *findings)
{
    json_t *view = link_view_mesh(socket_path, NULL);
    size_t i;
    const json_t *sibling;
    json_array_foreach (json_object_get(status, "siblings"), i, sibling) {
        checks_of_sibling(sibling, findings);
        const json_t *node = node_named(view, text_at(sibling, "name"));
        json_array_append(findings, json_object_get(node, "port"));
    }
    json_array_extend(findings, json_object_get(view, "differences"));
    json_decref(view);
}

/* Returns the number of faults. */
static size_t report(const json_t *findings, bool as_json)
{
    text_table table = {.align = "lll"};
    size_t faults = 0;
    size_t i;
    const json_t *f;
    json_array_foreach (findings, i, f) {
        const bool ok = json_is_true(json_object_get(f, "ok"));
        const bool has_fix = *text_at(f, "cure") != '\0';
        const char *passed = has_fix ? "WARN" : "ok";
        faults += !ok;
        if (!as_json)
            table_row(&table, "%s\t%s\t%s", ok ? passed : "FAULT", text_at(f, "check"),
                      text_at(f, "detail"));
        if (!as_json && has_fix)
            table_row(&table, "\t\tfix: %s", text_at(f, "cure"));
    }
    table_print(&table, stdout);
    if (as_json)
        json_print(findings, stdout);
    return faults;
}

bool ctl_doctor(const invocation *call, cd_error *err)
{
    json_t *status = link_query(call->socket_path, "status", "", err);
    if (!status)
        return false;
    json_t *findings = link_query(call->socket_path, "diagnose", "", err);
    size_t faults = 0;
    if (findings) {
        checks_of_node(status, findings);
        check_mesh(call->socket_path, status, findings);
        faults = report(findings, call->json);
    }
    json_decref(findings);
    json_decref(status);
    if (faults > 0)
        return CD_FAIL(err, CD_INVALID, "%zu fault%s", faults, faults == 1 ? "" : "s");
    return findings != NULL;
}
