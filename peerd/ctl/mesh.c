/* digestctl mesh: every node's health and savings, and who cannot hear whom. */
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"
#include "peerd/ctl/savings.h"

static void add_node(text_table *table, const json_t *row)
{
    const json_t *savings = json_object_get(row, "savings");
    if (!savings) {
        table_row(table, "%s\t%s", text_at(row, "name"), text_at(row, "health"));
        return;
    }
    const bool earlier = json_is_true(json_object_get(row, "earlier_release"));
    table_row(table, "%s\t%s\t%s%s\t%s\t%.0f of %.0f\t%s\t%s\t%s", text_at(row, "name"),
              text_at(row, "health"), text_at(row, "version"), earlier ? " (earlier release)" : "",
              label_seconds(number_at(row, "uptime_seconds")).text,
              number_at(row, "siblings_heard"), number_at(row, "siblings"),
              savings_fetches(savings).text, savings_bytes(savings).text,
              savings_share(savings).text);
}

static void add_problems(text_table *table, const json_t *row)
{
    const char *name = text_at(row, "name");
    size_t i;
    const json_t *item;
    if (*text_at(row, "error"))
        table_row(table, "%s gave no status: %s", name, text_at(row, "error"));
    if (json_is_true(json_object_get(row, "draining")))
        table_row(table, "%s is draining", name);
    json_array_foreach (json_object_get(row, "unheard"), i, item)
        table_row(table, "%s cannot hear %s: %s", name, text_at(item, "name"),
                  text_at(item, *text_at(item, "error") ? "error" : "state"));
    json_array_foreach (json_object_get(row, "problems"), i, item)
        table_row(table, "%s: %s", name, json_string_value(item));
}

static void print_mesh(const json_t *view)
{
    text_table total = {.align = "ll"};
    text_table nodes = {.align = "lllrrrrr"};
    text_table problems = {.align = "l"};
    savings_add_rows(&total, json_object_get(view, "savings"));
    table_row(&nodes,
              "node\thealth\tversion\tup\thears\tfetches saved\tbytes saved\tmisses served");
    size_t i;
    const json_t *row;
    json_array_foreach (json_object_get(view, "nodes"), i, row) {
        add_node(&nodes, row);
        add_problems(&problems, row);
    }
    json_array_foreach (json_object_get(view, "differences"), i, row)
        table_row(&problems, "%s", text_at(row, "detail"));
    table_print(&total, stdout);
    putchar('\n');
    table_print(&nodes, stdout);
    if (problems.cells.count > 0)
        putchar('\n');
    table_print(&problems, stdout);
}

bool ctl_mesh(const invocation *call, cd_error *err)
{
    json_t *view = link_view_mesh(call->socket_path, err);
    if (!view)
        return false;
    if (call->json)
        json_print(view, stdout);
    else
        print_mesh(view);
    json_decref(view);
    return true;
}
