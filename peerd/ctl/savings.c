#include "peerd/ctl/savings.h"

#include "peerd/ctl/ctl.h"

static const label unknown = {"unknown"};

static label qualified(const json_t *savings, const char *key, const char *complete, label amount)
{
    if (!json_is_number(json_object_get(savings, key)))
        return unknown;
    if (json_is_true(json_object_get(savings, complete)))
        return amount;
    label bound;
    snprintf(bound.text, sizeof bound.text, "at least %.22s", amount.text);
    return bound;
}

static label count(const json_t *savings, const char *key)
{
    return label_count((uint64_t)number_at(savings, key));
}

label savings_fetches(const json_t *savings)
{
    return qualified(savings, "fetches", "fetches_complete", count(savings, "fetches"));
}

label savings_bytes(const json_t *savings)
{
    return qualified(savings, "bytes", "bytes_complete", label_bytes(number_at(savings, "bytes")));
}

label savings_share(const json_t *savings)
{
    if (!json_is_number(json_object_get(savings, "served_ratio")))
        return savings ? (label){"-"} : unknown;
    label share;
    snprintf(share.text, sizeof share.text, "%.1f%%", 100 * number_at(savings, "served_ratio"));
    return share;
}

void savings_add_rows(text_table *table, const json_t *savings)
{
    table_row(table, "origin fetches saved\t%s", savings_fetches(savings).text);
    table_row(table, "origin bytes saved\t%s", savings_bytes(savings).text);
    if (number_at(savings, "misses") > 0)
        table_row(table, "misses served by siblings\t%s (%s of %s)", savings_share(savings).text,
                  count(savings, "served_misses").text, count(savings, "misses").text);
    else
        table_row(table, "misses served by siblings\t%s", savings ? "no misses yet" : unknown.text);
    if (number_at(savings, "errors_prevented") > 0)
        table_row(table, "errors prevented by stale copies\t%s",
                  count(savings, "errors_prevented").text);
}

void savings_print_hosts(json_t *hosts)
{
    if (json_object_size(hosts) == 0)
        return;
    text_table table = {.align = "lrrr"};
    table_row(&table, "host\tfetches saved\tbytes saved\terrors prevented");
    const char *name;
    const json_t *host;
    json_object_foreach (hosts, name, host)
        table_row(&table, "%s\t%s\t%s\t%s", name, count(host, "fetches").text,
                  label_bytes(number_at(host, "bytes")).text, count(host, "errors_prevented").text);
    putchar('\n');
    table_print(&table, stdout);
}
