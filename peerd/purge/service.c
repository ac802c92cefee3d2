#include "peerd/purge/service.h"

#include <stdlib.h>

#include "peerd/node/events.h"
#include "peerd/node/purges.h"
#include "peerd/purge/private.h"

_Static_assert(CHANNEL_FIRST_PURGE_TYPE + CD_RELAY_MESSAGE_TYPES - 1 <= CHANNEL_LAST_PURGE_TYPE,
               "the channel has a type for each message");

static uint64_t now_ms(const purge_service *s)
{
    return uv_now(s->node->loop);
}

static bool send_message(void *context, cd_node_id to, unsigned type, cd_span body)
{
    const purge_service *s = context;
    return channel_send(s->channel, to, (uint8_t)(CHANNEL_FIRST_PURGE_TYPE + type), body.data,
                        body.len);
}

static void on_hold(void *context, slice url, uint64_t time_ms, uint32_t tag)
{
    const purge_service *s = context;
    node_hold_relayed(s->node, url, time_ms, tag);
}

static void on_missed(void *context, cd_node_id from, uint64_t time_ms)
{
    purge_service *s = context;
    const channel_member *member = channel_member_with_id(s->channel, from);
    log_limited(&s->missed_log, LOG_LEVEL_ERROR,
                "missed purges that sibling %s's purge-log no longer holds, so the proxy may serve "
                "purged objects; no older copy is shared%s",
                member ? member->sibling->name : "?",
                s->node->config->flushes_after_missed_purges ? ", and the proxy is being flushed"
                                                             : "; flush the proxy");
    node_distrust_older_copies(s->node, time_ms);
}

static void on_message(void *context, const channel_member *from, uint8_t type, cd_span body)
{
    const purge_service *s = context;
    node_settle(s->node); /* which may call the relay, as its callbacks must not */
    cd_relay_receive(s->node->relay, from->id, (unsigned)type - CHANNEL_FIRST_PURGE_TYPE, body,
                     now_ms(s));
}

static void on_members_changed(void *context)
{
    const purge_service *s = context;
    cd_node_id members[MAX_SIBLINGS];
    size_t count = 0;
    for (size_t i = 0; i < MAX_SIBLINGS && channel_member_at(s->channel, i); i++)
        if (channel_member_at(s->channel, i)->features & CHANNEL_PURGE_SIBLINGS)
            members[count++] = channel_member_at(s->channel, i)->id;
    if (!cd_relay_set_members(s->node->relay, members, count, now_ms(s)))
        log_say(LOG_LEVEL_ERROR, "out of memory: purges keep the previous members");
}

static bool start_relay(purge_service *s, cd_error *err)
{
    node *n = s->node;
    const cd_key name = cd_key_of_url(n->hasher, n->config->name, strlen(n->config->name));
    const cd_relay_config settings = {
        .seed = cd_publisher_describe(n->publisher).stamp.epoch,
        .name_hash = cd_key_half(&name, 0),
        .log_bytes = n->config->purge_log_bytes,
        .flushes = n->config->flushes_after_missed_purges,
    };
    n->relay =
        cd_relay_new(&settings, &(cd_relay_host){s, send_message, on_hold, on_missed}, now_ms(s));
    if (!n->relay)
        return CD_FAIL_MEMORY(err);
    s->listener = (channel_listener){CHANNEL_FIRST_PURGE_TYPE, CHANNEL_LAST_PURGE_TYPE, on_message,
                                     on_members_changed, s};
    channel_listen(s->channel, &s->listener);
    channel_want(s->channel, CHANNEL_PURGE_SIBLINGS, true);
    return true;
}

purge_service *purge_service_start(node *n, const feeds *f, cd_error *err)
{
    purge_service *s = malloc(sizeof *s);
    if (!s) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    *s = (purge_service){n, f, mesh_channel(n->mesh), .progress_ms = uv_now(n->loop)};
    if (!n->config->purge_siblings)
        return s;
    if (start_relay(s, err))
        return s;
    free(s);
    return NULL;
}

void purge_service_stop(purge_service *s)
{
    if (s && s->node->relay) {
        channel_unlisten(s->channel, &s->listener);
        cd_relay_free(s->node->relay);
        s->node->relay = NULL;
    }
    free(s);
}

void purge_service_subscribe(purge_service *s, purge_subscriber *subscriber)
{
    LIST_INSERT_HEAD(&s->subscribers, subscriber, link);
}

void purge_service_unsubscribe(purge_subscriber *subscriber)
{
    LIST_REMOVE(subscriber, link);
}

static void deliver_to_subscribers(const purge_service *s)
{
    cd_purge purge;
    for (purge_subscriber *to = LIST_FIRST(&s->subscribers); to; to = LIST_NEXT(to, link)) {
        while (cd_relay_next(s->node->relay, to->delivered, &purge)) {
            if (!to->deliver(to->context, &purge))
                break;
            to->delivered = purge.number;
        }
    }
}

/* Confirmation is cumulative, so a purge is passed over only once those before it are applied. */
static bool pass_over(const purge_service *s, const cd_purge *purge)
{
    cd_purge first;
    if (!cd_relay_next(s->node->relay, 0, &first) || first.number != purge->number)
        return false;
    if (purge->kind == CD_PURGE_EVERYTHING)
        log_say(LOG_LEVEL_ERROR, "peerd cannot flush this proxy; empty its cache yourself");
    cd_relay_applied(s->node->relay, purge->number);
    return true;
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

void purge_service_work(purge_service *s)
{
    cd_relay *relay = s->node->relay;
    /* The age of a sibling's copy comes over the channel. */
    channel_want(s->channel, CHANNEL_PURGE_HELD, cd_keyset_count(s->node->purged) > 0);
    if (!relay)
        return;
    deliver_to_subscribers(s);
    offer_to_plugins(s);
    cd_relay_send(relay, now_ms(s));

    const cd_relay_counters counters = cd_relay_count(relay);
    if (counters.pending == 0 || counters.applied != s->applied_seen)
        s->progress_ms = now_ms(s);
    s->applied_seen = counters.applied;
}

bool purge_service_purge_all(purge_service *s, slice url, cd_error *err)
{
    if (!s->node->relay)
        return CD_FAIL(err, CD_INVALID, "this node does not have purge-siblings set");
    node_settle(s->node);
    return cd_relay_purge_all(s->node->relay, url, now_ms(s), err);
}
