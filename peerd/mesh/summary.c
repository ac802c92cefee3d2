#include "peerd/mesh/summary.h"

#include <math.h>

#include "plugin/api/plugin.h"

enum { MAX_TEXT_LEN = 200, MAX_PROBLEMS = 16 };

/* A sum of these over a whole mesh still fits in JSON's integers. */
#define MAX_COUNT 0x1p54

static const char *string_at(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

static json_t *printable(const char *text)
{
    char copy[MAX_TEXT_LEN + 1];
    snprintf(copy, sizeof copy, "%s", text);
    for (char *c = copy; *c; c++)
        if (*c < ' ' || *c > '~')
            *c = '?';
    return json_string(copy);
}

static json_int_t count_at(const json_t *object, const char *key)
{
    return (json_int_t)fmin(fmax(json_number_value(json_object_get(object, key)), 0), MAX_COUNT);
}

static json_int_t excess(json_int_t whole, json_int_t part)
{
    return whole > part ? whole - part : 0;
}

enum { UNKNOWN = -1 };

typedef struct amounts {
    json_int_t fetches; /* or UNKNOWN */
    json_int_t bytes;   /* or UNKNOWN */
    bool all_fetches;   /* false makes `fetches` a lower bound */
    bool all_bytes;
    json_int_t served_misses;
    json_int_t misses;
} amounts;

static json_t *count_or_null(json_int_t count)
{
    return count == UNKNOWN ? json_null() : json_integer(count);
}

static json_t *amounts_json(const amounts *a)
{
    json_t *share = json_null();
    if (a->misses > 0)
        share = json_real(fmin((double)a->served_misses / (double)a->misses, 1));
    return json_pack("{so sb so sb sI sI so}", "fetches", count_or_null(a->fetches),
                     "fetches_complete", a->all_fetches, "bytes", count_or_null(a->bytes),
                     "bytes_complete", a->all_bytes, "served_misses", a->served_misses, "misses",
                     a->misses, "served_ratio", share);
}

/* Release 0.1.0 counts its siblings' hits, but not which of them were repeats. */
static bool counts_savings(const json_t *status)
{
    return json_object_get(status, "served_misses") != NULL;
}

static json_int_t sibling_hits(const json_t *status)
{
    const json_t *siblings = json_object_get(status, "siblings");
    double hits = 0;
    for (size_t i = 0; i < json_array_size(siblings); i++)
        hits += (double)count_at(json_array_get(siblings, i), "hits");
    return (json_int_t)fmin(hits, MAX_COUNT);
}

json_t *summary_savings(const json_t *status)
{
    amounts a = {UNKNOWN, UNKNOWN,
                 .misses = excess(count_at(status, "requests"), count_at(status, "hits"))};
    if (!counts_savings(status)) {
        a.served_misses = sibling_hits(status);
        return amounts_json(&a);
    }
    const json_int_t with_size = count_at(status, "saved_with_size");
    a.served_misses = count_at(status, "served_misses");
    a.fetches = excess(a.served_misses, count_at(status, "served_repeats"));
    a.all_fetches = true;
    a.all_bytes = with_size >= a.fetches;
    if (with_size > 0 || a.all_bytes)
        a.bytes = count_at(status, "saved_bytes");
    return amounts_json(&a);
}

/* A part of nothing, with the rest unknown, says nothing. */
static json_int_t lower_bound(json_int_t sum, bool complete)
{
    return sum > 0 || complete ? sum : UNKNOWN;
}

json_t *summary_total(const json_t *each)
{
    amounts total = {.all_fetches = true, .all_bytes = true};
    for (size_t i = 0; i < json_array_size(each); i++) {
        const json_t *one = json_array_get(each, i);
        total.fetches += count_at(one, "fetches");
        total.bytes += count_at(one, "bytes");
        total.all_fetches &= json_is_true(json_object_get(one, "fetches_complete"));
        total.all_bytes &= json_is_true(json_object_get(one, "bytes_complete"));
        total.served_misses += count_at(one, "served_misses");
        total.misses += count_at(one, "misses");
    }
    total.fetches = lower_bound(total.fetches, total.all_fetches);
    total.bytes = lower_bound(total.bytes, total.all_bytes);
    return amounts_json(&total);
}

static void add_problem(json_t *problems, const char *subject, const char *error)
{
    if (!*error || json_array_size(problems) == MAX_PROBLEMS)
        return;
    char text[MAX_TEXT_LEN + 1];
    snprintf(text, sizeof text, "%.80s: %.118s", subject, error);
    json_array_append_new(problems, printable(text));
}

static json_t *problems_of(const json_t *status)
{
    json_t *problems = json_array();
    add_problem(problems, "the state is not being saved", string_at(status, "state_error"));
    json_t *feeds = json_object_get(status, "feeds");
    const char *proxy;
    const char *name;
    json_t *sources;
    const json_t *source;
    json_object_foreach (feeds, proxy, sources) {
        json_object_foreach (sources, name, source)
            add_problem(problems, string_at(source, "path"), string_at(source, "error"));
    }
    return problems;
}

static void add_links(json_t *summary, const json_t *siblings, bool gives_epochs)
{
    json_t *unheard = json_array();
    json_t *follows = json_object();
    json_int_t count = 0;
    bool all_known = gives_epochs;
    bool any_down = false;
    for (size_t i = 0; i < json_array_size(siblings) && i < MAX_SIBLINGS; i++) {
        const json_t *s = json_array_get(siblings, i);
        const char *state = string_at(s, "state");
        if (strcmp(state, "self") == 0)
            continue;
        count++;
        all_known &= strcmp(state, "up") == 0;
        any_down |= strcmp(state, "down") == 0;
        if (strlen(string_at(s, "epoch")) <= 2 * sizeof(uint64_t))
            json_object_set_new(follows, string_at(s, "epoch"), json_true());
        if (count_at(s, "up") == 0)
            json_array_append_new(
                unheard, json_pack("{so so so}", "name", printable(string_at(s, "name")), "state",
                                   printable(state), "error", printable(string_at(s, "error"))));
    }
    const bool degraded = any_down || json_array_size(json_object_get(summary, "problems")) > 0;
    json_object_update_new(
        summary, json_pack("{ss sI sI so sO?}", "health", degraded ? "degraded" : "ok", "siblings",
                           count, "siblings_heard", count - (json_int_t)json_array_size(unheard),
                           "unheard", unheard, "follows", all_known ? follows : NULL));
    json_decref(follows);
}

json_t *summary_of(const json_t *status)
{
    const json_t *siblings = json_object_get(status, "siblings");
    if (!*string_at(status, "version") || !json_is_array(siblings))
        return NULL;
    json_t *summary = json_pack(
        "{so so sb so sI sI so so}", "own_name", printable(string_at(status, "name")), "version",
        printable(string_at(status, "version")), "earlier_release", !counts_savings(status),
        "epoch", printable(string_at(status, "epoch")), "uptime_seconds",
        count_at(status, "uptime_seconds"), "objects", count_at(status, "objects"), "savings",
        summary_savings(status), "problems", problems_of(status));
    add_links(summary, siblings, *string_at(status, "epoch") != '\0');
    return summary;
}
