/* Purges that somebody waits for, and each node's results. */
#include <stdio.h>
#include <stdlib.h>

#include "peerd/node/purges.h"
#include "peerd/purge/private.h"
#include "peerd/purge/results.h"

enum { REVIEW_MS = 100 };

/* By name, since a sibling's id changes when its peerd restarts. */
typedef struct tally {
    char name[MAX_NAME_LEN + 1]; /* empty for this node */
    size_t count;
    uint64_t last_sequence;
    uint64_t removed;
    bool is_uncounted;
    cd_purge_outcome outcome; /* the worst */
} tally;

static const uint64_t *sequences_of(const purge_order *order, size_t *count)
{
    *count = order->sequences.len / sizeof(uint64_t);
    return (const void *)order->sequences.data;
}

bool purge_service_order(purge_service *s, purge_order *order, const cd_purge *purge, cd_error *err)
{
    if (purge->kind == CD_PURGE_URL && slice_starts(purge->text, "key:"))
        return CD_FAIL(err, CD_INVALID, "a proxy purges by URL, not by key");
    if (!cd_buf_reserve(&order->sequences, sizeof(uint64_t)))
        return CD_FAIL_MEMORY(err);
    if (!node_report_purge(s->node, *purge, true, err))
        return false;
    if (order->sequences.len == 0)
        LIST_INSERT_HEAD(&s->orders, order, link);
    cd_buf_put(&order->sequences, &(uint64_t){cd_relay_last(s->node->relay)}, sizeof(uint64_t));
    order->has_new_kinds |= purge->mode != CD_PURGE_HARD ||
                            (purge->kind != CD_PURGE_URL && purge->kind != CD_PURGE_BAN);
    return true;
}

void purge_order_end(purge_order *order)
{
    if (order->sequences.len > 0)
        LIST_REMOVE(order, link);
    cd_buf_free(&order->sequences);
    cd_buf_free(&order->tallies);
}

static tally *find_tally(const purge_order *order, const char *name)
{
    for (size_t offset = 0; offset < order->tallies.len; offset += sizeof(tally)) {
        tally *t = (void *)(order->tallies.data + offset);
        if (strcmp(t->name, name) == 0)
            return t;
    }
    return NULL;
}

static void add_result(purge_order *order, const char *name, uint64_t sequence,
                       cd_purge_result result)
{
    if (!find_tally(order, name)) {
        tally empty = {0};
        snprintf(empty.name, sizeof empty.name, "%s", name);
        cd_buf_put(&order->tallies, &empty, sizeof empty);
    }
    tally *t = find_tally(order, name);
    if (!t || sequence <= t->last_sequence)
        return;
    order->review_ms = 0;
    t->count++;
    t->last_sequence = sequence;
    t->is_uncounted |= result.removed == CD_REMOVED_UNKNOWN;
    t->removed += result.removed == CD_REMOVED_UNKNOWN ? 0 : result.removed;
    if (result.outcome > t->outcome)
        t->outcome = result.outcome;
}

static int compare_sequences(const void *a, const void *b)
{
    const uint64_t x = *(const uint64_t *)a;
    const uint64_t y = *(const uint64_t *)b;
    return (x > y) - (x < y);
}

void purge_orders_take_result(void *service, cd_node_id from, uint64_t sequence,
                              cd_purge_result result)
{
    const purge_service *s = service;
    const channel_member *member = channel_member_with_id(s->channel, from);
    if (from != 0 && !member)
        return;
    for (purge_order *order = LIST_FIRST(&s->orders); order; order = LIST_NEXT(order, link)) {
        size_t count;
        const uint64_t *sequences = sequences_of(order, &count);
        if (bsearch(&sequence, sequences, count, sizeof sequence, compare_sequences))
            add_result(order, member ? member->sibling->name : "", sequence, result);
    }
}

const char *purge_obstacle(const sibling *to, const channel_member *member)
{
    if (member)
        return member->features & CHANNEL_PURGE_SIBLINGS ? NULL : "it lacks purge-siblings";
    if (to->spec.foreign)
        return "it has no peerd";
    if (sibling_is_live(to))
        return "it has no channel to this node: it is an older peerd, or does not list this node";
    return "its peerd cannot be reached";
}

/* One node, as the relay sees it. */
typedef struct standing {
    const char *name;
    const tally *tally;
    uint64_t confirmed;
    cd_follower_kind kind;
    const char *obstacle;
} standing;

/* Why the node will never confirm the order, once that is known. */
static const char *failure_of(const standing *at, const purge_order *order, uint64_t last,
                              bool has_all_results)
{
    if (has_all_results && at->tally->outcome == CD_PURGE_UNSUPPORTED)
        return "its proxy cannot apply this kind of purge; it shares no older copy";
    if (has_all_results && at->tally->outcome == CD_PURGE_FAILED)
        return "its proxy refused or failed; see digestctl doctor there";
    if (at->kind == CD_FOLLOWS_URLS && order->has_new_kinds)
        return "its peerd is too old for this kind of purge; it shares no older copy";
    if (at->kind == CD_FOLLOWS_ALL && !has_all_results && last > 0 && at->confirmed >= last)
        return "its result was lost with the connection; purge again";
    return NULL;
}

static json_t *describe(standing at, const purge_order *order)
{
    size_t count;
    const uint64_t *sequences = sequences_of(order, &count);
    const uint64_t last = count > 0 ? sequences[count - 1] : 0;
    const bool has_all_results = at.tally && at.tally->count == count;
    const char *failure = failure_of(&at, order, last, has_all_results);
    if (last > 0 && (failure || has_all_results))
        at.confirmed = failure ? sequences[0] - 1 : last;
    const bool is_counted = has_all_results && !at.tally->is_uncounted;
    return json_pack("{ss sI ss? ss? so?}", "name", at.name, "confirmed", (json_int_t)at.confirmed,
                     "error", at.obstacle, "failure", failure, "removed",
                     is_counted ? json_integer((json_int_t)at.tally->removed) : NULL);
}

json_t *purge_service_progress(const purge_service *s, const purge_order *order)
{
    const node *n = s->node;
    size_t count;
    const uint64_t *sequences = sequences_of(order, &count);
    json_t *nodes = json_array();
    const standing own = {n->config->name, find_tally(order, ""), cd_relay_confirmed(n->relay, 0),
                          CD_FOLLOWS_ALL};
    if (n->config->purge_siblings || count > 0)
        json_array_append_new(nodes, describe(own, order));
    for (size_t i = 0; n->config->purge_siblings && mesh_sibling_at(n->mesh, i); i++) {
        const sibling *to = mesh_sibling_at(n->mesh, i);
        const channel_member *member = channel_member_for(s->channel, &to->spec);
        const standing at = {sibling_name(to), find_tally(order, to->spec.name),
                             member ? cd_relay_confirmed(n->relay, member->id) : 0,
                             member ? cd_relay_follower(n->relay, member->id) : CD_NOT_FOLLOWING,
                             purge_obstacle(to, member)};
        if (!to->is_self)
            json_array_append_new(nodes, describe(at, order));
    }
    const uint64_t last = count > 0 ? sequences[count - 1] : cd_relay_last(n->relay);
    return json_pack("{sI so}", "last", (json_int_t)last, "nodes", nodes);
}

static json_int_t last_of(const json_t *progress)
{
    return json_integer_value(json_object_get(progress, "last"));
}

char *purge_service_results(const purge_service *s, const purge_order *order, bool *is_confirmed)
{
    json_t *progress = purge_service_progress(s, order);
    size_t unconfirmed;
    json_t *results = purge_results(progress, last_of(progress), &unconfirmed);
    char *text = json_dumps(results, JSON_COMPACT);
    *is_confirmed = progress && text && unconfirmed == 0;
    json_decref(results);
    json_decref(progress);
    return text;
}

static bool is_settled(const purge_service *s, purge_order *order)
{
    const uint64_t now_ms = uv_now(s->node->loop);
    if (now_ms >= order->deadline_ms)
        return true;
    if (order->tallies.len == 0 || now_ms < order->review_ms)
        return false;
    order->review_ms = now_ms + REVIEW_MS;
    json_t *progress = purge_service_progress(s, order);
    const bool settled = progress && purge_count_unanswered(progress, last_of(progress), true) == 0;
    json_decref(progress);
    return settled;
}

void purge_orders_review(purge_service *s)
{
    for (purge_order *order = LIST_FIRST(&s->orders), *next; order; order = next) {
        next = LIST_NEXT(order, link);
        if (order->finished && is_settled(s, order))
            order->finished(order);
    }
}
