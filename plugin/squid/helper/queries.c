#include "plugin/squid/helper/queries.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "digest/util/clock.h"
#include "plugin/client/replies.h"

enum {
    RECONNECT_MS = 250,
    MAX_WAIT_MS = 600000,
    MAX_WAITING = MAX_QUERIES * 3 / 4, /* so that Squid can always put a query that will not wait */
    MAX_UNSENT_BYTES = 1 << 20,
};

void queries_init(helper_queries *q, const char *socket_path, bool sends_proofs,
                  query_answerer *answer, const void *context)
{
    q->peerd = connection_init(socket_path, MAX_UNSENT_BYTES, MAX_LOOKUP_REPLY_BYTES);
    connection_greet(&q->peerd, PEERD_SQUID, sends_proofs ? PEERD_PROOFS : 0);
    q->answer = answer;
    q->context = context;
    TAILQ_INIT(&q->spare);
    TAILQ_INIT(&q->lookups);
    TAILQ_INIT(&q->acquires);
    TAILQ_INIT(&q->waiting);
    for (size_t i = 0; i < MAX_QUERIES; i++) {
        q->all[i] = (query){.list = &q->spare, .id = i};
        TAILQ_INSERT_TAIL(&q->spare, &q->all[i], link);
    }
}

static void move(helper_queries *q, query *moved, struct query_list *to)
{
    q->waiting_count -= moved->list == &q->waiting;
    q->waiting_count += to == &q->waiting;
    TAILQ_REMOVE(moved->list, moved, link);
    TAILQ_INSERT_TAIL(to, moved, link);
    moved->list = to;
}

static void finish(helper_queries *q, query *done, slice siblings, bool keep)
{
    done->id += MAX_QUERIES;
    move(q, done, &q->spare);
    q->answer(q->context, done->squid_id, siblings, keep);
}

static void send_to_origin(helper_queries *q, query *done)
{
    finish(q, done, slice_of(""), false);
}

void queries_disconnect(helper_queries *q)
{
    for (size_t i = 0; i < MAX_QUERIES; i++)
        if (q->all[i].list != &q->spare)
            send_to_origin(q, &q->all[i]);
    connection_reset(&q->peerd);
    q->late_lookups = 0;
    q->late_acquires = 0;
    q->lacks_acquire = false;
}

static void reconnect(helper_queries *q)
{
    if (connection_open(&q->peerd))
        return;
    log_limited(&q->warnings, LOG_LEVEL_WARNING,
                "peerd-squid-helper: cannot reach peerd at %s: %s; misses go to the origin",
                q->peerd.path, strerror(errno));
    q->reconnect_ms = clock_now_ms() + RECONNECT_MS;
}

static bool queue_command(helper_queries *q, const question *asked)
{
    if (q->peerd.fd < 0 && clock_now_ms() >= q->reconnect_ms)
        reconnect(q);
    /* While replies are overdue, peerd is frozen or overloaded, and no request waits for it. */
    query *next = TAILQ_FIRST(&q->spare);
    if (q->peerd.fd < 0 || q->late_lookups > 0 || q->late_acquires > 0 || !next)
        return false;
    const bool acquires = asked->may_wait && !q->lacks_acquire && q->waiting_count < MAX_WAITING;
    char command[64] = "lookup";
    if (acquires)
        snprintf(command, sizeof command, "acquire %" PRIu64 " variant=%" PRIx64, next->id,
                 asked->variant);
    if (!connection_queue(&q->peerd, command, asked->target))
        return false;
    next->squid_id = asked->squid_id;
    next->deadline_ms = clock_now_ms() + HELPER_DEADLINE_MS;
    move(q, next, acquires ? &q->acquires : &q->lookups);
    return true;
}

void queries_ask(helper_queries *q, const question *asked)
{
    if (!queue_command(q, asked))
        q->answer(q->context, asked->squid_id, slice_of(""), false);
}

/* The wait is peerd's promise. The deadline beyond it is for a peerd that freezes meanwhile. */
static void begin_wait(helper_queries *q, query *waiter, uint32_t wait_ms)
{
    waiter->deadline_ms =
        clock_now_ms() + (wait_ms < MAX_WAIT_MS ? wait_ms : MAX_WAIT_MS) + HELPER_DEADLINE_MS;
    if (q->waiting_count == 0 || waiter->deadline_ms < q->waiting_deadline_ms)
        q->waiting_deadline_ms = waiter->deadline_ms;
    move(q, waiter, &q->waiting);
}

static void take_notice(helper_queries *q, slice notice)
{
    acquire_reply reply;
    if (!reply_parse_acquire(notice, &reply))
        return;
    query *asker = &q->all[reply.id % MAX_QUERIES];
    if (asker->id != reply.id || (asker->list != &q->acquires && asker->list != &q->waiting))
        q->late_acquires -= q->late_acquires > 0;
    else if (reply.kind == ACQUIRE_WAIT)
        begin_wait(q, asker, reply.wait_ms);
    else if (reply.kind == ACQUIRE_SIBLING)
        finish(q, asker, reply.text, reply.keep == PEERD_KEEP_YES);
    else
        send_to_origin(q, asker);
}

static void take_lookup_reply(helper_queries *q, const peerd_reply *reply)
{
    const bool found = reply->kind == REPLY_OK && !slice_is(reply->text, "-");
    if (q->late_lookups > 0)
        q->late_lookups--;
    else if (!TAILQ_EMPTY(&q->lookups))
        finish(q, TAILQ_FIRST(&q->lookups), found ? reply->text : slice_of(""), false);
}

/* A new connection leaves behind the errors that are yet to come for other such commands. */
static void fall_back_to_lookups(helper_queries *q)
{
    queries_disconnect(q);
    reconnect(q);
    q->lacks_acquire = q->peerd.fd >= 0;
}

void queries_receive(helper_queries *q)
{
    const io_result result = connection_receive(&q->peerd);
    if (result == IO_CLOSED || result == IO_FAILED)
        queries_disconnect(q);
    for (peerd_reply reply; connection_next_reply(&q->peerd, &reply);) {
        if (reply.kind == REPLY_NOTICE)
            take_notice(q, reply.text);
        else if (reply.kind == REPLY_ERROR && reply_unknown_command(reply.text).len > 0)
            fall_back_to_lookups(q);
        else
            take_lookup_reply(q, &reply);
    }
}

static void time_out(helper_queries *q, query *overdue)
{
    q->late_lookups += overdue->list == &q->lookups;
    q->late_acquires += overdue->list == &q->acquires;
    if (overdue->list != &q->lookups) {
        char id[24];
        snprintf(id, sizeof id, "%" PRIu64, overdue->id);
        connection_queue(&q->peerd, "cancel", slice_of(id));
    }
    send_to_origin(q, overdue);
    log_limited(&q->warnings, LOG_LEVEL_WARNING,
                "peerd-squid-helper: peerd is %d ms late; misses go to the origin until it answers",
                HELPER_DEADLINE_MS);
}

/* For a list in the order of its deadlines. Returns the earliest that is left. */
static uint64_t expire_in_order(helper_queries *q, struct query_list *list, uint64_t now_ms)
{
    while (!TAILQ_EMPTY(list)) {
        query *first = TAILQ_FIRST(list);
        if (first->deadline_ms > now_ms)
            return first->deadline_ms;
        time_out(q, first);
    }
    return UINT64_MAX;
}

static uint64_t expire_waiting(helper_queries *q, uint64_t now_ms)
{
    if (q->waiting_count == 0)
        return UINT64_MAX;
    if (q->waiting_deadline_ms > now_ms)
        return q->waiting_deadline_ms;
    q->waiting_deadline_ms = UINT64_MAX;
    for (query *waiter = TAILQ_FIRST(&q->waiting), *next; waiter; waiter = next) {
        next = TAILQ_NEXT(waiter, link);
        if (waiter->deadline_ms <= now_ms)
            time_out(q, waiter);
        else if (waiter->deadline_ms < q->waiting_deadline_ms)
            q->waiting_deadline_ms = waiter->deadline_ms;
    }
    return q->waiting_deadline_ms;
}

int queries_expire(helper_queries *q)
{
    const uint64_t now_ms = clock_now_ms();
    const uint64_t lookup_ms = expire_in_order(q, &q->lookups, now_ms);
    const uint64_t acquire_ms = expire_in_order(q, &q->acquires, now_ms);
    uint64_t next_ms = expire_waiting(q, now_ms);
    if (lookup_ms < next_ms)
        next_ms = lookup_ms;
    if (acquire_ms < next_ms)
        next_ms = acquire_ms;
    return next_ms == UINT64_MAX ? -1 : (int)(next_ms - now_ms);
}
