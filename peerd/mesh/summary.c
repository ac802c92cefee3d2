#include "peerd/mesh/summary.h"

#include <math.h>

#include "digest/util/json.h"
#include "plugin/api/plugin.h"

enum { MAX_TEXT_LEN = 200, MAX_PROBLEM_LEN = 500, MAX_PROBLEMS = 16, MAX_SETTINGS = 32 };

static json_t *made_printable(char *text)
{
    for (char *c = text; *c; c++)
        if (*c < ' ' || *c > '~')
            *c = '?';
    return json_string(text);
}

static json_t *printable(const char *text)
{
    char copy[MAX_TEXT_LEN + 1];
    snprintf(copy, sizeof copy, "%s", text);
    return made_printable(copy);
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
    json_int_t errors_prevented;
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
    return json_pack("{so sb so sb sI sI so sI}", "fetches", count_or_null(a->fetches),
                     "fetches_complete", a->all_fetches, "bytes", count_or_null(a->bytes),
                     "bytes_complete", a->all_bytes, "served_misses", a->served_misses, "misses",
                     a->misses, "served_ratio", share, "errors_prevented", a->errors_prevented);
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
    return (json_int_t)fmin(hits, JSON_MAX_COUNT);
}

json_t *summary_savings(const json_t *status)
{
    /* Earlier releases have only the counters of their present run. */
    if (json_is_object(json_object_get(status, "totals")))
        status = json_object_get(status, "totals");
    amounts a = {UNKNOWN, UNKNOWN,
                 .misses = excess(count_at(status, "requests"), count_at(status, "hits")),
                 .errors_prevented = count_at(status, "errors_prevented")};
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
        total.errors_prevented += count_at(one, "errors_prevented");
    }
    total.fetches = lower_bound(total.fetches, total.all_fetches);
    total.bytes = lower_bound(total.bytes, total.all_bytes);
    return amounts_json(&total);
}

static void add_problem(json_t *problems, const char *subject, const char *error, const char *fix)
{
    if (!*error || json_array_size(problems) == MAX_PROBLEMS)
        return;
    char text[MAX_PROBLEM_LEN + 1];
    snprintf(text, sizeof text, "%.80s: %.200s%s%.200s", subject, error, *fix ? ". Fix: " : "",
             fix);
    json_array_append_new(problems, made_printable(text));
}

static json_t *problems_of(const json_t *status)
{
    json_t *problems = json_array();
    size_t i;
    const json_t *fault;
    json_array_foreach (json_object_get(status, "faults"), i, fault)
        add_problem(problems, text_at(fault, "check"), text_at(fault, "detail"),
                    text_at(fault, "cure"));
    if (json_object_get(status, "faults"))
        return problems;

    /* An earlier release makes no checks of its own. */
    add_problem(problems, "the state is not being saved", text_at(status, "state_error"), "");
    json_t *feeds = json_object_get(status, "feeds");
    const char *proxy;
    const char *name;
    json_t *sources;
    const json_t *source;
    json_object_foreach (feeds, proxy, sources) {
        json_object_foreach (sources, name, source)
            add_problem(problems, text_at(source, "path"), text_at(source, "error"), "");
    }
    return problems;
}

static void add_settings(json_t *to, const char *prefix, json_t *settings)
{
    const char *name;
    const json_t *value;
    json_object_foreach (settings, name, value) {
        char whole[MAX_NAME_LEN + 1];
        snprintf(whole, sizeof whole, "%s%s%s", prefix, *prefix ? " " : "", name);
        json_t *key = printable(whole);
        if (json_is_string(value) && json_object_size(to) < MAX_SETTINGS)
            json_object_set_new(to, json_string_value(key), printable(json_string_value(value)));
        json_decref(key);
    }
}

static void add_comparable(json_t *summary, const json_t *status)
{
    json_t *settings = json_pack("{sO}", "version", json_object_get(summary, "version"));
    add_settings(settings, "", json_object_get(status, "settings"));
    json_t *must_match = json_object();
    const char *proxy;
    const json_t *feed;
    json_object_foreach (json_object_get(status, "feeds"), proxy, feed)
        add_settings(must_match, proxy, json_object_get(feed, "must_match"));
    json_object_set_new(summary, "settings", settings);
    json_object_set_new(summary, "must_match", must_match);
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
        const char *state = text_at(s, "state");
        if (strcmp(state, "self") == 0)
            continue;
        count++;
        all_known &= strcmp(state, "up") == 0;
        any_down |= strcmp(state, "down") == 0;
        if (strlen(text_at(s, "epoch")) <= 2 * sizeof(uint64_t))
            json_object_set_new(follows, text_at(s, "epoch"), json_true());
        if (count_at(s, "up") == 0)
            json_array_append_new(
                unheard, json_pack("{so so so}", "name", printable(text_at(s, "name")), "state",
                                   printable(state), "error", printable(text_at(s, "error"))));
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
    if (!*text_at(status, "version") || !json_is_array(siblings))
        return NULL;
    json_t *summary = json_pack(
        "{so so sb so sI sI so so}", "own_name", printable(text_at(status, "name")), "version",
        printable(text_at(status, "version")), "earlier_release", !counts_savings(status), "epoch",
        printable(text_at(status, "epoch")), "uptime_seconds", count_at(status, "uptime_seconds"),
        "objects", count_at(status, "objects"), "savings", summary_savings(status), "problems",
        problems_of(status));
    json_object_set_new(summary, "draining",
                        json_boolean(json_is_true(json_object_get(status, "draining"))));
    add_comparable(summary, status);
    add_links(summary, siblings, *text_at(status, "epoch") != '\0');
    return summary;
}
