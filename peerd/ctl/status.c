/* digestctl status, siblings and config: peerd's replies, formatted for people. */
#include "digest/util/table.h"
#include "peerd/ctl/ctl.h"
#include "peerd/ctl/link.h"
#include "peerd/ctl/savings.h"

static label count(const json_t *object, const char *key)
{
    return label_count((uint64_t)number_at(object, key));
}

static double per_request(const json_t *status, double amount)
{
    return number_at(status, "requests") > 0 ? amount / number_at(status, "requests") : 0;
}

static void print_siblings(const json_t *siblings)
{
    text_table table = {.align = "llrrrrrrl"};
    size_t i;
    const json_t *s;
    table_row(&table, "sibling\tstate\theard\tdigest\treceived\tselected\thits\tfalse hits");
    json_array_foreach (siblings, i, s) {
        const bool heard = number_at(s, "full_digests") > 0;
        table_row(&table, "%s\t%s\t%s%s\t%s\t%s\t%s\t%s\t%s\t%s", text_at(s, "name"),
                  text_at(s, "state"),
                  heard ? label_seconds(number_at(s, "age_seconds")).text : "never",
                  heard ? " ago" : "", label_bytes(number_at(s, "size_bits") / 8).text,
                  label_bytes(number_at(s, "received_bytes")).text, count(s, "named").text,
                  count(s, "hits").text, count(s, "false_hits").text, text_at(s, "error"));
    }
    table_print(&table, stdout);
}

/* A plugin's status has an object for each file or other source that it reads. */
static void add_feeds(text_table *table, json_t *feeds)
{
    const char *proxy;
    const char *name;
    json_t *sources;
    const json_t *source;
    json_object_foreach (feeds, proxy, sources) {
        json_object_foreach (sources, name, source) {
            if (*text_at(source, "error"))
                table_row(table, "%s %s\t%s: %s", proxy, name, text_at(source, "path"),
                          text_at(source, "error"));
            else if (json_object_get(source, "lines"))
                table_row(table, "%s %s\t%s: %s lines, %s skipped", proxy, name,
                          text_at(source, "path"), count(source, "lines").text,
                          count(source, "bad_lines").text);
        }
    }
}

static void add_digest(text_table *table, const json_t *s)
{
    static const char *const modes[] = {"first segment", "mode 1, full digests", "mode 2, patches",
                                        "mode 3, back to full digests"};
    const size_t mode = (size_t)number_at(s, "mode") % COUNT_OF(modes);
    const double width_bits = number_at(s, "fingerprint_width");
    if (width_bits > 0)
        table_row(table, "digest\t%s%s: %s bits in fingerprints of %.1f, patched every %s requests",
                  text_at(s, "strategy"),
                  mode == 3 ? " (holding objects back, for lack of budget)" : "",
                  count(s, "size_bits").text, width_bits, count(s, "interval").text);
    else
        table_row(table, "digest\t%s (%s): %s bits, updated every %s requests",
                  text_at(s, "strategy"), modes[mode], count(s, "size_bits").text,
                  count(s, "interval").text);
}

static void print_result(const json_t *status)
{
    text_table table = {.align = "ll"};
    savings_add_rows(&table, json_object_get(status, "savings"));
    size_t count = 0;
    size_t up = 0;
    size_t i;
    const json_t *s;
    json_array_foreach (json_object_get(status, "siblings"), i, s) {
        count += strcmp(text_at(s, "state"), "self") != 0;
        up += number_at(s, "up") > 0;
    }
    table_row(&table, "siblings up\t%zu of %zu", up, count);
    json_array_foreach (json_object_get(status, "siblings"), i, s) {
        const char *error = text_at(s, "error");
        if (strcmp(text_at(s, "state"), "down") == 0)
            table_row(&table, "DOWN\t%s: %s", text_at(s, "name"),
                      *error ? error : "not heard from");
    }
    table_print(&table, stdout);
}

static void print_node(const json_t *s)
{
    text_table table = {.align = "ll"};
    table_row(&table, "node\t%s on %s, up %s%s", text_at(s, "name"), text_at(s, "listen"),
              label_seconds(number_at(s, "uptime_seconds")).text,
              json_is_true(json_object_get(s, "draining")) ? ", draining" : "");
    table_row(&table, "objects\t%s, in a digest sized for %s", count(s, "objects").text,
              count(s, "capacity").text);
    table_row(&table, "requests\t%s: %.1f%% hits, %.2f%% false positives, %.2f%% false negatives",
              count(s, "requests").text, per_request(s, 100 * number_at(s, "hits")),
              per_request(s, 100 * number_at(s, "false_positives")),
              per_request(s, 100 * number_at(s, "false_negatives")));
    add_digest(&table, s);
    table_row(&table, "sent\t%s to each reader: %s full digests, %s patches",
              label_bytes(number_at(s, "sent_bytes")).text, count(s, "full_digests").text,
              count(s, "patches").text);
    table_row(&table, "budget\t%.2f of %g bytes a request, and %s from the idle rate",
              per_request(s, number_at(s, "sent_bytes") - number_at(s, "idle_bytes")),
              number_at(s, "budget"), label_bytes(number_at(s, "idle_bytes")).text);
    table_row(&table, "readers\t%s, each getting a false positive on %.2f%% of its misses",
              count(s, "readers").text, 100 * number_at(s, "sibling_false_positive_ratio"));
    table_row(&table, "lookups\t%s, of which %s selected a sibling", count(s, "lookups").text,
              count(s, "lookups_named").text);
    if (*text_at(s, "state_error"))
        table_row(&table, "state\tnot being saved: %s", text_at(s, "state_error"));
    add_feeds(&table, json_object_get(s, "feeds"));
    table_print(&table, stdout);
}

static void print_status(const json_t *s)
{
    print_result(s);
    savings_print_hosts(json_object_get(json_object_get(s, "totals"), "hosts"));
    if (json_array_size(json_object_get(s, "siblings")) > 0) {
        putchar('\n');
        print_siblings(json_object_get(s, "siblings"));
    }
    putchar('\n');
    print_node(s);
}

/* Shows a reply, or its member `key` if that is given. */
static bool show(const invocation *call, const char *command, const char *key,
                 void (*print)(const json_t *), cd_error *err)
{
    json_t *reply =
        link_query(call->socket_path, command, call->operand_count ? call->operands[0] : "", err);
    if (!reply)
        return false;
    const json_t *part = key ? json_object_get(reply, key) : reply;
    if (call->json)
        json_print(part, stdout);
    else
        print(part);
    json_decref(reply);
    return true;
}

bool ctl_status(const invocation *call, cd_error *err)
{
    return show(call, "status", NULL, print_status, err);
}

bool ctl_siblings(const invocation *call, cd_error *err)
{
    return show(call, "status", "siblings", print_siblings, err);
}
