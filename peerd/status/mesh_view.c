#include "peerd/status/mesh_view.h"

#include "digest/util/json.h"
#include "peerd/mesh/summary.h"

static json_t *own_row(const status_sources *s)
{
    json_t *status = status_json(s);
    json_t *row = summary_of(status);
    json_decref(status);
    json_object_set_new(row, "name", json_string(s->node->config->name));
    return row;
}

static json_t *answered_row(const sibling *s)
{
    json_t *row = json_copy(s->inquiry.summary);
    json_object_set_new(row, "unheard", json_copy(json_object_get(row, "unheard")));
    const bool gave_epoch = json_string_length(json_object_get(row, "epoch")) > 0;
    if (!gave_epoch && strcmp(sibling_state(s), "up") == 0)
        json_object_set_new(row, "epoch", status_epoch(s->follower->describe(s).stamp.epoch));
    return row;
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
    return row;
}

/* "" if it is not known. An epoch is the one name for a node that all its siblings share. */
static const char *epoch_of(const json_t *row)
{
    const char *epoch = json_string_value(json_object_get(row, "epoch"));
    return epoch ? epoch : "";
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

json_t *mesh_view_json(const status_sources *s)
{
    mesh *m = s->node->mesh;
    const size_t pending = mesh_inquire(m);
    json_t *rows = json_array();
    add_row(rows, own_row(s));
    for (size_t i = 0; mesh_sibling_at(m, i); i++)
        if (!mesh_sibling_at(m, i)->is_self)
            add_row(rows, sibling_row(mesh_sibling_at(m, i)));

    json_t *each = json_array();
    for (size_t i = 0; i < json_array_size(rows); i++) {
        json_t *row = json_array_get(rows, i);
        add_unconfigured(row, rows);
        json_object_del(row, "follows");
        json_t *saved = json_object_get(row, "savings");
        json_array_append(each, saved ? saved : json_null());
    }
    json_t *total = summary_total(each);
    json_decref(each);
    return json_pack("{sI so so}", "pending", (json_int_t)pending, "savings", total, "nodes", rows);
}
