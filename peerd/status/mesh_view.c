#include "peerd/status/mesh_view.h"

#include "digest/util/json.h"
#include "peerd/mesh/summary.h"
#include "peerd/status/differences.h"

static json_t *own_row(const status_sources *s)
{
    json_t *status = status_with_faults(s);
    json_t *row = summary_of(status);
    json_decref(status);
    json_object_set_new(row, "name", json_string(s->node->config->name));
    return row;
}

static json_t *answered_row(const sibling *s)
{
    json_t *row = json_copy(s->inquiry.summary);
    json_object_set_new(row, "unheard", json_copy(json_object_get(row, "unheard")));
    json_object_set_new(row, "problems", json_copy(json_object_get(row, "problems")));
    const bool gave_epoch = json_string_length(json_object_get(row, "epoch")) > 0;
    if (!gave_epoch && strcmp(sibling_state(s), "up") == 0)
        json_object_set_new(row, "epoch", status_epoch(s->follower->describe(s).stamp.epoch));
    return row;
}

static void degrade(json_t *row)
{
    if (strcmp(text_at(row, "health"), "ok") == 0)
        json_object_set_new(row, "health", json_string("degraded"));
}

static void add_port(json_t *row, const sibling *s)
{
    json_t *port = probe_finding(&s->probe, sibling_name(s));
    json_object_set_new(row, "port", port);
    if (!json_is_false(json_object_get(port, "ok")))
        return;
    degrade(row);
    json_array_append_new(
        json_object_get(row, "problems"),
        json_sprintf("%s. Fix: %s", text_at(port, "detail"), text_at(port, "cure")));
}

static json_t *sibling_row(const sibling *s)
{
    json_t *row;
    if (s->spec.foreign)
        row = json_pack("{ss}", "health", "no peerd");
    else if (s->inquiry.pending)
        row = json_pack("{ss}", "health", "asking");
    else if (s->inquiry.summary)
        row = answered_row(s);
    else
        row = json_pack("{ss so}", "health", "unreachable", "error",
                        json_text(slice_of(s->inquiry.transfer.fault.text)));
    json_object_set_new(row, "name", json_string(sibling_name(s)));
    add_port(row, s);
    return row;
}

/* "" if it is not known. An epoch is the one name for a node that all its siblings share. */
static const char *epoch_of(const json_t *row)
{
    return text_at(row, "epoch");
}

/* Takes the row, and drops it if it is another address of a node that is listed. */
static void add_row(json_t *rows, json_t *row)
{
    for (size_t i = 0; *epoch_of(row) && i < json_array_size(rows); i++) {
        if (strcmp(epoch_of(row), epoch_of(json_array_get(rows, i))) == 0) {
            json_decref(row);
            return;
        }
    }
    json_array_append_new(rows, row);
}

/* A node reports no error about one that its settings leave out. */
static void add_unconfigured(json_t *row, const json_t *rows)
{
    const json_t *follows = json_object_get(row, "follows");
    for (size_t i = 0; json_is_object(follows) && i < json_array_size(rows); i++) {
        const json_t *other = json_array_get(rows, i);
        if (other == row || !*epoch_of(other) || json_object_get(follows, epoch_of(other)))
            continue;
        json_array_append_new(json_object_get(row, "unheard"),
                              json_pack("{sO ss ss}", "name", json_object_get(other, "name"),
                                        "state", "not configured", "error", ""));
    }
}

/* A node that agrees with no other on what must match shares nothing. */
static void degrade_if_alone(json_t *row, const json_t *rows)
{
    const char *setting;
    const json_t *value;
    json_object_foreach (json_object_get(row, "must_match"), setting, value) {
        size_t nodes = 0;
        size_t agreeing = 0;
        for (size_t i = 0; i < json_array_size(rows); i++) {
            const json_t *theirs =
                json_object_get(json_object_get(json_array_get(rows, i), "must_match"), setting);
            nodes += theirs != NULL;
            agreeing += json_equal(theirs, value) != 0;
        }
        if (nodes > 1 && agreeing == 1)
            degrade(row);
    }
}

json_t *mesh_view_json(const status_sources *s, bool asks_now)
{
    mesh *m = s->node->mesh;
    const size_t pending = mesh_inquire(m, asks_now);
    json_t *rows = json_array();
    add_row(rows, own_row(s));
    for (size_t i = 0; mesh_sibling_at(m, i); i++)
        if (!mesh_sibling_at(m, i)->is_self)
            add_row(rows, sibling_row(mesh_sibling_at(m, i)));

    json_t *each = json_array();
    for (size_t i = 0; i < json_array_size(rows); i++) {
        json_t *row = json_array_get(rows, i);
        add_unconfigured(row, rows);
        degrade_if_alone(row, rows);
        json_object_del(row, "follows");
        json_t *saved = json_object_get(row, "savings");
        json_array_append(each, saved ? saved : json_null());
    }
    json_t *total = summary_total(each);
    json_decref(each);
    return json_pack("{sI so so so}", "pending", (json_int_t)pending, "savings", total,
                     "differences", differences_of(rows), "nodes", rows);
}
