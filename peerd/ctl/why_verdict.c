#include "peerd/ctl/why_verdict.h"

#include "digest/util/json.h"
#include "digest/util/options.h"
#include "plugin/api/reasons.h"

static const unshared_reason reasons[] = {
#define REASON(name, text, fix) {#name, text, fix},
#include "peerd/ctl/why_reasons.def"
#undef REASON
    {"unknown", "NODE gave a reason that this digestctl does not know"},
};

static json_t *verdict(const char *word, const json_t *node)
{
    const unshared_reason *r = reasons;
    while (r + 1 < reasons + COUNT_OF(reasons) && strcmp(r->name, word) != 0)
        r++;
    const char *name = text_at(node, "name");
    const char *mark = strstr(r->text, "NODE");
    json_t *text =
        mark ? json_sprintf("%.*s%s%s", (int)(mark - r->text), r->text, name, mark + strlen("NODE"))
             : json_string(r->text);
    return json_pack("{ss ss? so ss?}", "reason", word, "node", mark ? name : NULL, "text", text,
                     "fix", r->fix);
}

static const json_t *copies_of(const json_t *node)
{
    return json_object_get(node, "copies");
}

static bool is_younger(const json_t *copy, double age_s)
{
    return json_is_number(json_object_get(copy, "age_seconds")) &&
           number_at(copy, "age_seconds") <= age_s;
}

/* One that cannot be asked is taken at its digest's word. */
static bool holds(const json_t *node)
{
    if (json_is_true(json_object_get(node, "answered")))
        return json_array_size(copies_of(node)) > 0;
    return json_is_true(json_object_get(node, "in_digest"));
}

static bool holds_fresh(const json_t *node)
{
    size_t i;
    const json_t *copy;
    json_array_foreach (copies_of(node), i, copy)
        if (json_is_true(json_object_get(copy, "fresh")))
            return true;
    return holds(node) && !copies_of(node);
}

static bool is_fetching(const json_t *node)
{
    return json_is_true(json_object_get(node, "fetching"));
}

static bool was_purged(const json_t *node)
{
    return strcmp(text_at(json_object_get(node, "bar"), "reason"), "purged") == 0;
}

static const json_t *first_that(const json_t *nodes, bool (*test)(const json_t *))
{
    size_t i;
    const json_t *node;
    json_array_foreach (nodes, i, node)
        if (test(node))
            return node;
    return NULL;
}

/* Whether any node advertises a copy that was fetched in the last so many seconds. */
static bool has_newer_copy(const json_t *nodes, double age_s)
{
    size_t i;
    size_t k;
    const json_t *node;
    const json_t *copy;
    json_array_foreach (nodes, i, node)
        json_array_foreach (copies_of(node), k, copy)
            if (is_younger(copy, age_s))
                return true;
    return false;
}

static bool is_about_a_fetch(const json_t *unshared)
{
    return strcmp(text_at(unshared, "kind"), reasons_key(NOT_FETCHED)) == 0;
}

/* The latest reason that any node has recorded, and that still holds. */
static json_t *recorded(const json_t *nodes)
{
    const json_t *where = NULL;
    const json_t *latest = NULL;
    size_t i;
    const json_t *node;
    json_array_foreach (nodes, i, node) {
        const json_t *one = json_object_get(node, "unshared");
        const double age_s = number_at(one, "age_seconds");
        if (!*text_at(one, "reason") || (!is_about_a_fetch(one) && has_newer_copy(nodes, age_s)))
            continue;
        if (!latest || age_s < number_at(latest, "age_seconds")) {
            latest = one;
            where = node;
        }
    }
    if (!latest)
        return NULL;
    if (!*text_at(latest, "text"))
        return verdict(text_at(latest, "reason"), where);
    return json_pack(
        "{ss ss so ss?}", "reason", text_at(latest, "reason"), "node", text_at(where, "name"),
        "text",
        json_sprintf("it is one of the objects that %s did not %s: %s", text_at(where, "name"),
                     is_about_a_fetch(latest) ? "get from the selected sibling" : "advertise",
                     text_at(latest, "text")),
        "fix", *text_at(latest, "fix") ? text_at(latest, "fix") : NULL);
}

/* Whether the taker's last purge is later than all of the holder's copies. */
static bool is_barred(const json_t *taker, const json_t *holder)
{
    const json_t *bar = json_object_get(taker, "bar");
    size_t i;
    const json_t *copy;
    json_array_foreach (copies_of(holder), i, copy)
        if (is_younger(copy, number_at(bar, "age_seconds")))
            return false;
    return json_is_object(bar);
}

static bool have_different_keys(const json_t *a, const json_t *b)
{
    size_t i;
    size_t k;
    const json_t *ours;
    const json_t *theirs;
    json_array_foreach (copies_of(a), i, ours)
        json_array_foreach (copies_of(b), k, theirs)
            if (strcmp(text_at(ours, "key"), text_at(theirs, "key")) == 0)
                return false;
    return json_array_size(copies_of(a)) > 0 && json_array_size(copies_of(b)) > 0;
}

/* What keeps the copy from passing between these two, of which at least one holds it; or NULL. */
static json_t *obstacle_between(const json_t *own, const json_t *other)
{
    if (*text_at(other, "obstacle"))
        return verdict(text_at(other, "obstacle"), other);
    if (have_different_keys(own, other))
        return verdict("different_keys", other);
    const json_t *taker = holds(own) ? other : own;
    if (!holds(taker) && is_barred(taker, taker == own ? other : own))
        return verdict(text_at(json_object_get(taker, "bar"), "reason"), taker);
    return NULL;
}

/* The first obstacle, if there is one with every sibling that matters: the holders, or else all. */
static json_t *obstacle(const json_t *nodes)
{
    const json_t *own = json_array_get(nodes, 0);
    bool any_holds = false;
    for (size_t i = 1; i < json_array_size(nodes); i++)
        any_holds |= holds(json_array_get(nodes, i));
    json_t *first = NULL;
    for (size_t i = 1; i < json_array_size(nodes); i++) {
        const json_t *other = json_array_get(nodes, i);
        if (any_holds && !holds(other))
            continue;
        json_t *found = obstacle_between(own, other);
        if (!found) {
            json_decref(first);
            return NULL;
        }
        if (first)
            json_decref(found);
        else
            first = found;
    }
    return json_array_size(nodes) == 1 ? verdict("no_siblings", own) : first;
}

json_t *why_verdict(const json_t *nodes)
{
    if (first_that(nodes, is_fetching) && !first_that(nodes, holds_fresh))
        return verdict("fetching", first_that(nodes, is_fetching));
    json_t *found = recorded(nodes);
    if (found)
        return found;
    if (!first_that(nodes, holds)) {
        const json_t *purger = first_that(nodes, was_purged);
        return verdict(purger ? "purged" : "not_cached", purger);
    }
    found = obstacle(nodes);
    if (found)
        return found;
    const json_t *fresh = first_that(nodes, holds_fresh);
    return fresh ? verdict("shared", fresh) : verdict("stale", first_that(nodes, holds));
}
