/* digestctl why: what every node knows of a URL, and why it was or was not shared. */
#include <stdlib.h>

#include "digest/util/table.h"
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"
#include "peerd/ctl/why_verdict.h"

static label seconds_at(const json_t *object, const char *key)
{
    return label_seconds(number_at(object, key));
}

static void add_copy(text_table *table, const char *name, const json_t *copy)
{
    char age[2 * sizeof(label)] = "";
    if (json_is_number(json_object_get(copy, "age_seconds")))
        snprintf(age, sizeof age, ", fetched %s ago", seconds_at(copy, "age_seconds").text);
    if (!json_is_true(json_object_get(copy, "fresh")))
        table_row(table, "%s\tholds a stale copy%s", name, age);
    else if (json_is_number(json_object_get(copy, "fresh_seconds")))
        table_row(table, "%s\tholds a copy%s, fresh for %s more", name, age,
                  seconds_at(copy, "fresh_seconds").text);
    else
        table_row(table, "%s\tholds a fresh copy%s", name, age);
}

static void add_node(text_table *table, const json_t *node)
{
    const char *name = text_at(node, "name");
    const json_t *copies = json_object_get(node, "copies");
    if (!json_is_true(json_object_get(node, "answered")))
        table_row(table, "%s\tcould not be asked; its digest %s the URL", name,
                  json_is_true(json_object_get(node, "in_digest")) ? "has" : "lacks");
    else if (json_array_size(copies) == 0)
        table_row(table, "%s\tadvertises no copy%s", name,
                  json_is_true(json_object_get(node, "knows_all_keys"))
                      ? ""
                      : " among the last 250,000 or so that it stored");
    for (size_t i = 0; i < json_array_size(copies); i++)
        add_copy(table, i == 0 ? name : "", json_array_get(copies, i));

    const json_t *bar = json_object_get(node, "bar");
    const json_t *unshared = json_object_get(node, "unshared");
    if (json_is_true(json_object_get(node, "fetching")))
        table_row(table, "\tis fetching it");
    if (json_is_object(bar))
        table_row(table, "\ttakes no copy older than %s: %s (%s)",
                  seconds_at(bar, "age_seconds").text, text_at(bar, "reason"),
                  text_at(bar, "kind"));
    if (json_is_object(unshared))
        table_row(table, "\tdid not share it %s ago: %s", seconds_at(unshared, "age_seconds").text,
                  text_at(unshared, "reason"));
    if (*text_at(node, "obstacle"))
        table_row(table, "\tgives this node no copies: %s", text_at(node, "obstacle"));
}

static void print_result(const json_t *result)
{
    text_table verdict = {.align = "l"};
    table_row(&verdict, "%s: %s.", text_at(result, "reason"), text_at(result, "text"));
    if (*text_at(result, "fix"))
        table_row(&verdict, "fix: %s", text_at(result, "fix"));
    table_print(&verdict, stdout);
    putchar('\n');

    text_table table = {.align = "ll"};
    size_t i;
    const json_t *node;
    json_array_foreach (json_object_get(result, "nodes"), i, node)
        add_node(&table, node);
    table_print(&table, stdout);
}

static json_t *ask(const char *socket_path, const char *url, cd_error *err)
{
    json_t *answers = link_query(socket_path, "why", url, err);
    char id[sizeof(label)];
    snprintf(id, sizeof id, "%.0f", number_at(answers, "id"));
    return link_poll(socket_path, "why-answers", id, answers, err);
}

static bool explain(const invocation *call, const char *url, cd_error *err)
{
    json_t *answers = ask(call->socket_path, url, err);
    if (!answers)
        return false;
    json_t *result = why_verdict(json_object_get(answers, "nodes"));
    json_object_set_new(result, "url", json_text(slice_of(url)));
    json_object_set(result, "nodes", json_object_get(answers, "nodes"));
    if (call->json)
        json_print(result, stdout);
    else
        print_result(result);
    json_decref(result);
    json_decref(answers);
    return true;
}

/* A visitor may leave out the scheme. */
bool ctl_why(const invocation *call, cd_error *err)
{
    const slice typed = slice_of(call->operands[0]);
    if (slice_has(typed, "://") || slice_starts(typed, "/") || slice_starts(typed, "key:"))
        return explain(call, typed.at, err);
    char *url;
    if (asprintf(&url, "http://%s", typed.at) < 0)
        return CD_FAIL_MEMORY(err);
    const bool ok = explain(call, url, err);
    free(url);
    return ok;
}
