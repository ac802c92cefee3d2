#include "peerd/purge/service.h"

#include <stdlib.h>

#include "digest/util/moment.h"
#include "peerd/node/purges.h"
#include "peerd/purge/private.h"

_Static_assert(CHANNEL_FIRST_PURGE_TYPE + CD_RELAY_MESSAGE_TYPES - 1 <= CHANNEL_LAST_PURGE_TYPE,
               "the channel has a type for each message");

static const cd_purge_result unsupported = {CD_PURGE_UNSUPPORTED, CD_REMOVED_UNKNOWN};

static bool send_message(void *context, cd_node_id to, unsigned type, cd_span body)
{
    const purge_service *s = context;
    return channel_send(s->channel, to, (uint8_t)(CHANNEL_FIRST_PURGE_TYPE + type), body.data,
                        body.len);
}

static void on_learn(void *context, const cd_purge *purge)
{
    const purge_service *s = context;
    node_learn_purge(s->node, purge);
}

static void on_missed(void *context, cd_node_id from, cd_moment moment)
{
    purge_service *s = context;
    const channel_member *member = channel_member_with_id(s->channel, from);
    log_limited(&s->missed_log, LOG_LEVEL_ERROR,
                "missed purges that sibling %s's purge-log no longer holds, so the proxy may serve "
                "purged objects; no older copy is shared%s",
                member ? member->sibling->name : "?",
                s->node->config->flushes_after_missed_purges ? ", and the proxy is being flushed"
                                                             : "; flush the proxy");
    node_distrust_older_copies(s->node, moment);
}

static void on_message(void *context, const channel_member *from, uint8_t type, cd_span body)
{
    const purge_service *s = context;
    cd_relay_receive(s->node->relay, from->id, (unsigned)type - CHANNEL_FIRST_PURGE_TYPE, body,
                     moment_now());
}

static void on_members_changed(void *context)
{
    const purge_service *s = context;
    cd_node_id members[MAX_SIBLINGS];
    size_t count = 0;
    for (size_t i = 0; i < MAX_SIBLINGS && channel_member_at(s->channel, i); i++)
        if (channel_member_at(s->channel, i)->features & CHANNEL_PURGE_SIBLINGS)
            members[count++] = channel_member_at(s->channel, i)->id;
    if (!cd_relay_set_members(s->node->relay, members, count))
        log_say(LOG_LEVEL_ERROR, "out of memory: purges keep the previous members");
}

purge_service *purge_service_start(node *n, const feeds *f, cd_error *err)
{
    const cd_key name = cd_key_of_url(n->hasher, n->config->name, strlen(n->config->name));
    const cd_relay_config settings = {
        .seed = cd_publisher_describe(n->publisher).stamp.epoch,
        .name_hash = cd_key_half(&name, 0),
        .log_bytes = n->config->purge_log_bytes,
        .flushes = n->config->flushes_after_missed_purges,
        .is_alone = !n->config->purge_siblings,
        .boot = n->boot,
    };
    purge_service *s = malloc(sizeof *s);
    const cd_relay_host host = {s, send_message, on_learn, on_missed, purge_orders_take_result};
    n->relay = s ? cd_relay_new(&settings, &host, moment_now()) : NULL;
    if (!n->relay) {
        free(s);
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    *s = (purge_service){n, f, mesh_channel(n->mesh), .progress_ms = uv_now(n->loop)};
    n->is_catching_up = true;
    if (!n->config->purge_siblings)
        return s;
    s->listener = (channel_listener){CHANNEL_FIRST_PURGE_TYPE, CHANNEL_LAST_PURGE_TYPE, on_message,
                                     on_members_changed, s};
    channel_listen(s->channel, &s->listener);
    channel_want(s->channel, CHANNEL_PURGE_SIBLINGS, true);
    return s;
}

void purge_service_stop(purge_service *s)
{
    if (!s)
        return;
    if (s->listener.receive)
        channel_unlisten(s->channel, &s->listener);
    cd_relay_free(s->node->relay);
    s->node->relay = NULL;
    free(s);
}

void purge_service_subscribe(purge_service *s, purge_subscriber *subscriber)
{
    subscriber->past = cd_history_skip_urls(cd_holds_history(s->node->holds));
    LIST_INSERT_HEAD(&s->subscribers, subscriber, link);
}

void purge_service_unsubscribe(purge_subscriber *subscriber)
{
    LIST_REMOVE(subscriber, link);
}

static bool has_subscriber(const purge_service *s, purge_role role)
{
    const purge_subscriber *found = LIST_FIRST(&s->subscribers);
    while (found && found->role != role)
        found = LIST_NEXT(found, link);
    return found != NULL;
}

void purge_service_confirm(purge_service *s, const purge_subscriber *subscriber, uint64_t number,
                           cd_purge_result result)
{
    /* A number that was left over from an earlier peerd must not confirm this one's purges. */
    if (number > subscriber->delivered)
        return;
    if (subscriber->role != APPLIES_RELEASED) {
        node_purge_done(s->node, number, result);
        return;
    }
    /* It was given a soft purge of a URL as a hard one. */
    for (cd_purge purge; cd_relay_next(s->node->relay, 0, &purge) && purge.number <= number;)
        node_purge_done(s->node, purge.number, purge.mode == CD_PURGE_HARD ? result : unsupported);
}

/* Confirmation is cumulative, so a purge is passed over only once those before it are applied. */
static bool pass_over(const purge_service *s, const cd_purge *purge)
{
    cd_purge first;
    if (!cd_relay_next(s->node->relay, 0, &first) || first.number != purge->number)
        return false;
    node_purge_done(s->node, purge->number, unsupported);
    return true;
}

/* Says whether the subscriber has all of the history. */
static bool deliver_past(const purge_service *s, purge_subscriber *to)
{
    const cd_holds_outlook *outlook = &s->node->outlook;
    cd_history_cursor next = to->past;
    for (cd_purge purge; cd_history_next(cd_holds_history(s->node->holds), &next, &purge);) {
        const bool has_ended = purge.moment + UINT64_C(1000000) * outlook->hold_s < outlook->now;
        if (!has_ended && !to->deliver(to->context, NOTICE_PAST, &purge))
            return false;
        to->past = next;
    }
    if (!to->knows_past)
        to->knows_past = to->deliver(to->context, NOTICE_PAST_END, NULL);
    return to->knows_past;
}

static bool is_released_kind(const cd_purge *purge)
{
    return purge->kind == CD_PURGE_URL || purge->kind == CD_PURGE_BAN ||
           (purge->kind == CD_PURGE_EVERYTHING && purge->mode == CD_PURGE_HARD);
}

static void deliver_pending(const purge_service *s, purge_subscriber *to)
{
    for (cd_purge purge; cd_relay_next(s->node->relay, to->delivered, &purge);) {
        if (to->role == APPLIES || is_released_kind(&purge)) {
            if (!to->deliver(to->context, NOTICE_APPLY, &purge))
                return;
        } else if (has_subscriber(s, APPLIES) || !pass_over(s, &purge)) {
            return;
        }
        to->delivered = purge.number;
    }
}

static void deliver_to_subscribers(const purge_service *s)
{
    for (purge_subscriber *to = LIST_FIRST(&s->subscribers); to; to = LIST_NEXT(to, link))
        if ((to->role == APPLIES_RELEASED || deliver_past(s, to)) && to->role != WATCHES)
            deliver_pending(s, to);
}

static void offer_to_plugins(purge_service *s)
{
    for (cd_purge purge; cd_relay_next(s->node->relay, s->offered, &purge);) {
        const purge_response response = feeds_apply_purge(s->feeds, &purge);
        if (response == PURGE_BUSY)
            return;
        if (response == PURGE_UNSUPPORTED && !pass_over(s, &purge))
            return;
        s->offered = purge.number;
    }
}

/* A sibling that is down is not waited for, or one failure would spread. */
static bool has_caught_up(const purge_service *s)
{
    const node *n = s->node;
    if (n->cache.old_generation_until > 0 || !mesh_has_tried_all(n->mesh))
        return false;
    const bool is_new = n->config->state_dir && n->cache.had_copies == 0;
    if (!n->config->purge_siblings || is_new)
        return true;
    for (size_t i = 0; mesh_sibling_at(n->mesh, i); i++) {
        const sibling *from = mesh_sibling_at(n->mesh, i);
        const channel_member *member = channel_member_for(s->channel, &from->spec);
        if (from->is_self || from->spec.foreign || (member && purge_obstacle(from, member)))
            continue;
        if (member ? !cd_relay_has_caught_up(n->relay, member->id) : sibling_is_live(from))
            return false;
    }
    cd_purge first;
    return !cd_relay_next(n->relay, 0, &first) || first.moment > cd_moment_of_ms(n->started_ms);
}

static void review_readiness(const purge_service *s)
{
    node *n = s->node;
    if (!n->is_catching_up)
        return;
    n->is_catching_up = !has_caught_up(s);
    if (!n->is_catching_up || uv_now(n->loop) - n->started_ms < PURGE_CATCH_UP_MS)
        return;
    log_say(LOG_LEVEL_WARNING,
            "ready after %d s, although a sibling or the proxy has yet to answer, so purges that "
            "were missed may not have been applied",
            PURGE_CATCH_UP_MS / 1000);
    n->is_catching_up = false;
}

static bool do_siblings_apply(const purge_service *s)
{
    for (size_t i = 0; mesh_sibling_at(s->node->mesh, i); i++) {
        const sibling *to = mesh_sibling_at(s->node->mesh, i);
        const channel_member *member = channel_member_for(s->channel, &to->spec);
        if (!to->is_self && sibling_is_live(to) &&
            (!member || cd_relay_follower(s->node->relay, member->id) != CD_FOLLOWS_ALL))
            return false;
    }
    return true;
}

void purge_service_work(purge_service *s)
{
    node *n = s->node;
    n->outlook.proxy_checks = has_subscriber(s, APPLIES) || has_subscriber(s, WATCHES);
    if (cd_history_forgotten(cd_holds_history(n->holds)) > 0)
        n->outlook.siblings_apply = do_siblings_apply(s);
    /* The age of a sibling's copy comes over the channel. */
    channel_want(s->channel, CHANNEL_PURGE_HELD, cd_holds_any(n->holds));
    deliver_to_subscribers(s);
    offer_to_plugins(s);
    cd_relay_send(n->relay, moment_now());
    purge_orders_review(s);
    review_readiness(s);

    const cd_relay_counters counters = cd_relay_count(n->relay);
    if (counters.pending == 0 || counters.applied != s->applied_seen)
        s->progress_ms = uv_now(n->loop);
    s->applied_seen = counters.applied;
}
