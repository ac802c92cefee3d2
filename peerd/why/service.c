#include "peerd/why/service.h"

#include <inttypes.h>

#include "peerd/why/answer.h"

/* Each has an id of 4 bytes. The URL follows in a question, and JSON in an answer. */
enum { QUESTION = CHANNEL_FIRST_WHY_TYPE, ANSWER };

enum { ID_BYTES = 4, MAX_ANSWER_BYTES = 8 << 10, PATIENCE_MS = 3000 };

static bool send_text(const why_service *s, uint64_t to, uint8_t type, const void *id, slice text)
{
    cd_buf body = {0};
    cd_buf_put(&body, id, ID_BYTES);
    cd_buf_put(&body, text.at, text.len);
    const bool sent =
        !body.failed && channel_send(mesh_channel(s->node->mesh), to, type, body.data, body.len);
    cd_buf_free(&body);
    return sent;
}

typedef struct member_label {
    char text[2 * sizeof(uint64_t) + 1];
} member_label;

static member_label label_of(const channel_member *member)
{
    member_label label;
    snprintf(label.text, sizeof label.text, "%" PRIx64, member->id);
    return label;
}

static void answer_member(const why_service *s, const channel_member *from, const void *id,
                          slice url)
{
    char text[MAX_ANSWER_BYTES];
    json_t *answer = why_answer(s->node, s->feeds, url);
    const size_t len =
        json_dumpb(answer, text, sizeof text, JSON_COMPACT | JSON_REAL_PRECISION(12));
    json_decref(answer);
    if (len <= sizeof text)
        send_text(s, from->id, ANSWER, id, (slice){text, len});
}

static void take_answer(why_service *s, const channel_member *from, uint32_t id, slice text)
{
    const why_question *q = &s->questions[id % WHY_QUESTIONS];
    json_t *row = json_object_get(q->awaited, label_of(from).text);
    if (q->id != id || !row || text.len > MAX_ANSWER_BYTES)
        return;
    json_t *answer = json_loadb(text.at, text.len, 0, NULL);
    json_object_set_new(row, "answered", json_boolean(json_is_object(answer)));
    json_object_update_missing_new(row, answer);
    json_object_del(q->awaited, label_of(from).text);
}

static void on_message(void *context, const channel_member *from, uint8_t type, cd_span body)
{
    if (body.len <= ID_BYTES)
        return;
    uint32_t id;
    memcpy(&id, body.data, ID_BYTES);
    const slice text = slice_from(slice_of_bytes(body.data, body.len), ID_BYTES);
    if (type == QUESTION)
        answer_member(context, from, &id, text);
    else
        take_answer(context, from, id, text);
}

void why_start(why_service *s, node *n, const feeds *f)
{
    *s = (why_service){n, f, {QUESTION, ANSWER, on_message, .context = s}};
    channel_listen(mesh_channel(n->mesh), &s->listener);
}

static void forget(why_question *q)
{
    json_decref(q->nodes);
    json_decref(q->awaited);
}

void why_stop(why_service *s)
{
    if (!s->node)
        return;
    channel_unlisten(mesh_channel(s->node->mesh), &s->listener);
    for (size_t i = 0; i < WHY_QUESTIONS; i++)
        forget(&s->questions[i]);
}

/* What keeps this node from taking any copy from the sibling, or NULL. */
static const char *obstacle_of(const sibling *other)
{
    if (other->paused)
        return "paused";
    if (!sibling_is_live(other))
        return "down";
    if (strcmp(other->profile.generation, other->mesh->own_profile.generation) != 0)
        return "generation";
    if (!sibling_shares(other))
        return other->rank.cost > other->spec.cost ? "zone" : "cost";
    return sibling_gives_copies(other) ? NULL : "backed_off";
}

static json_t *sibling_row(const node *n, const sibling *other, slice url)
{
    cd_key keys[MAX_KEYS_OF_URL];
    bool in_digest = false;
    for (size_t i = 0, count = why_keys(n, url, keys); i < count; i++)
        in_digest |= other->follower->test(other, &keys[i]);
    return json_pack("{ss sb sb ss?}", "name", sibling_name(other), "answered", false, "in_digest",
                     in_digest, "obstacle", obstacle_of(other));
}

uint32_t why_ask(why_service *s, slice url)
{
    const node *n = s->node;
    why_question *q = &s->questions[++s->last_id % WHY_QUESTIONS];
    forget(q);
    *q = (why_question){s->last_id, uv_now(n->loop), json_array(), json_object()};
    json_t *own = json_pack("{ss sb}", "name", n->config->name, "answered", true);
    json_object_update_new(own, why_answer(n, s->feeds, url));
    json_array_append_new(q->nodes, own);

    for (size_t i = 0; mesh_sibling_at(n->mesh, i); i++) {
        const sibling *other = mesh_sibling_at(n->mesh, i);
        if (other->is_self)
            continue;
        json_t *row = sibling_row(n, other, url);
        const channel_member *member = channel_member_for(mesh_channel(n->mesh), &other->spec);
        if (member && member->profile->version[0] &&
            send_text(s, member->id, QUESTION, &q->id, url))
            json_object_set(q->awaited, label_of(member).text, row);
        json_array_append_new(q->nodes, row);
    }
    return q->id;
}

json_t *why_answers(const why_service *s, uint32_t id)
{
    const why_question *q = &s->questions[id % WHY_QUESTIONS];
    if (q->id != id || !q->nodes)
        return NULL;
    const bool is_waiting = uv_now(s->node->loop) < q->asked_ms + PATIENCE_MS;
    return json_pack("{sI sI sO}", "id", (json_int_t)id, "pending",
                     (json_int_t)(is_waiting ? json_object_size(q->awaited) : 0), "nodes",
                     q->nodes);
}
