#include "plugin/client/requests.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/param.h>

#include "digest/util/clock.h"
#include "plugin/client/replies.h"

enum { MAX_REQUESTS = 8192 };

typedef enum request_state {
    REQUEST_SENT,     /* peerd has not responded */
    REQUEST_WAITING,  /* it has said to wait */
    REQUEST_LOCATING, /* it has no leases, and was sent `locate` */
} request_state;

/*
 * One that is withdrawn stays in `pending` until peerd responds to it, because the replies of a
 * peerd without leases can be matched only by their order.
 */
typedef struct request {
    request_state state;
    uint64_t order;
    peerd_question question;
    unsigned timeout_ms;
    uint64_t deadline_ns;
    bool withdrawn; /* cancelled, or timed out: nobody wants peerd's answer */
    peerd_answer answer;
    TAILQ_ENTRY(request) link;
    char url[];
} request;

static request *new_request(peerd_client *client, const char *url, void *cookie)
{
    request *r = malloc(sizeof *r + strlen(url) + 1);
    if (!r)
        return NULL;
    *r = (request){.answer.cookie = cookie};
    memcpy(r->url, url, strlen(url) + 1);
    client->request_count++;
    return r;
}

static void discard(peerd_client *client, request_list *list, request *r)
{
    TAILQ_REMOVE(list, r, link);
    client->request_count--;
    free(r);
}

static void finish(peerd_client *client, request *r, peerd_result result)
{
    if (r->withdrawn) {
        discard(client, &client->pending, r);
        return;
    }
    r->answer.result = result;
    TAILQ_REMOVE(&client->pending, r, link);
    TAILQ_INSERT_TAIL(&client->answered, r, link);
}

/* Gives the request the last place in `pending`, as its command has in the queue. */
static peerd_result queue_command(peerd_client *client, request *r)
{
    r->order = ++client->last_order;
    r->state = client->lacks_leases ? REQUEST_LOCATING : REQUEST_SENT;
    TAILQ_REMOVE(&client->pending, r, link);
    TAILQ_INSERT_TAIL(&client->pending, r, link);
    const peerd_connection *c = &client->connection;
    const bool may_have_options = c->greeting.text[0] && c->greeted != GREETING_REFUSED;
    const acquire_command command = client->lacks_leases
                                        ? (acquire_command){"locate"}
                                        : acquire_format(r->order, &r->question, may_have_options);
    const peerd_result result = client_queue(client, command.text, r->url);
    if (result == PEERD_OK)
        connection_pin_queue(&client->connection);
    return result;
}

static void ask(peerd_client *client, request *r)
{
    const bool is_second_try = r->question.attempt == PEERD_AGAIN;
    const bool is_last_resort = r->question.flags & PEERD_ORIGIN_FAILED;
    if (r->withdrawn || (is_second_try && client->lacks_leases) ||
        (is_last_resort && client->connection.greeted == GREETING_REFUSED))
        finish(client, r, PEERD_OK);
    else if (queue_command(client, r) != PEERD_OK)
        finish(client, r, PEERD_FULL);
}

peerd_result requests_add(peerd_client *client, const peerd_question *question, unsigned timeout_ms,
                          void *cookie)
{
    request *r = NULL;
    if (client->request_count < MAX_REQUESTS)
        r = new_request(client, question->url, cookie);
    if (!r)
        return client_fail(client, PEERD_FULL, "too many acquires are in flight");
    r->question = *question;
    r->question.url = r->url;
    r->timeout_ms = timeout_ms;
    r->deadline_ns = client_deadline_in(timeout_ms);
    TAILQ_INSERT_TAIL(&client->pending, r, link);
    ask(client, r);
    return PEERD_OK;
}

/* Without room for it, a lease that was granted ends by itself. */
static void queue_cancel(peerd_client *client, const request *r)
{
    if (r->state == REQUEST_LOCATING || client->lacks_leases || client->connection.fd < 0)
        return;
    char id[sizeof "18446744073709551615"];
    snprintf(id, sizeof id, "%" PRIu64, r->order);
    connection_queue(&client->connection, "cancel", slice_of(id));
}

void requests_cancel(peerd_client *client, const void *cookie)
{
    request *next;
    for (request *r = TAILQ_FIRST(&client->pending); r; r = next) {
        next = TAILQ_NEXT(r, link);
        if (r->withdrawn || r->answer.cookie != cookie)
            continue;
        queue_cancel(client, r);
        r->withdrawn = true;
        if (r->state == REQUEST_WAITING)
            discard(client, &client->pending, r);
    }
    for (request *r = TAILQ_FIRST(&client->answered); r; r = next) {
        next = TAILQ_NEXT(r, link);
        if (r->answer.cookie != cookie)
            continue;
        if (r->answer.result == PEERD_OK)
            queue_cancel(client, r);
        discard(client, &client->answered, r);
    }
}

static request *first_in_state(const peerd_client *client, request_state state)
{
    request *r = TAILQ_FIRST(&client->pending);
    while (r && r->state != state)
        r = TAILQ_NEXT(r, link);
    return r;
}

static void finish_with_siblings(peerd_client *client, request *r, slice list,
                                 peerd_verdict verdict)
{
    peerd_answer *answer = &r->answer;
    while (list.len > 0 && !slice_is(list, "-") && answer->count < PEERD_MAX_SOURCES) {
        if (!reply_parse_offer(slice_until(&list, ','), &answer->offers[answer->count++])) {
            answer->count = 0;
            finish(client, r,
                   client_fail(client, PEERD_UNAVAILABLE, "cannot read peerd's list of siblings"));
            return;
        }
    }
    answer->verdict = answer->count > 0 ? verdict : PEERD_ORIGIN;
    finish(client, r, PEERD_OK);
}

static void finish_refused(peerd_client *client, request *r, slice why)
{
    finish(client, r, client_fail(client, PEERD_REFUSED, "peerd says: %.*s", (int)why.len, why.at));
}

static void take_notice(peerd_client *client, slice notice)
{
    acquire_reply reply;
    if (!reply_parse_acquire(notice, &reply))
        return; /* later versions may add others */
    request *r = TAILQ_FIRST(&client->pending);
    while (r && r->order != reply.id)
        r = TAILQ_NEXT(r, link);
    if (!r)
        return;
    r->answer.keep = reply.keep;
    r->answer.leased = reply.leased;
    r->answer.left_ms = reply.left_ms;
    snprintf(r->answer.fetch, sizeof r->answer.fetch, "%.*s", SLICE_ARG(reply.fetch));
    if (r->withdrawn || reply.kind == ACQUIRE_ORIGIN || reply.kind == ACQUIRE_BUSY) {
        r->answer.verdict = reply.kind == ACQUIRE_BUSY ? PEERD_BUSY : PEERD_ORIGIN;
        finish(client, r, PEERD_OK);
    } else if (reply.kind == ACQUIRE_SIBLING || reply.kind == ACQUIRE_STALE) {
        finish_with_siblings(client, r, reply.text,
                             reply.kind == ACQUIRE_STALE ? PEERD_STALE : PEERD_FRESH);
    } else if (reply.kind == ACQUIRE_ERROR) {
        finish_refused(client, r, reply.text);
    } else if (r->state == REQUEST_SENT) {
        r->state = REQUEST_WAITING;
        r->deadline_ns = client_deadline_in((uint64_t)reply.wait_ms + r->timeout_ms);
    }
}

/* A peerd without leases answers each of their commands, even an event, with an error. */
static bool take_unknown_command(peerd_client *client, slice name)
{
    static const char *const events[] = {"cancel",    "count",      "fetch-failed", "fetched",
                                         "served",    "ban",        "invalidate",   "outdated",
                                         "streaming", "uncacheable"};
    const bool is_acquire = slice_is(name, "acquire") || slice_is(name, "acquire-again");
    bool is_ours = is_acquire;
    for (size_t i = 0; i < sizeof events / sizeof *events; i++)
        is_ours |= slice_is(name, events[i]);
    client->lacks_leases |= is_ours;
    request *r = NULL;
    if (is_acquire || slice_is(name, "acquire-with"))
        r = first_in_state(client, REQUEST_SENT);
    if (r)
        ask(client, r);
    /* One that refused the greeting also lacks whatever followed it in the same write. */
    return is_ours || (name.len > 0 && client->connection.greeted == GREETING_REFUSED);
}

bool requests_take_reply(peerd_client *client, const peerd_reply *reply)
{
    if (reply->kind == REPLY_NOTICE) {
        take_notice(client, reply->text);
        return true;
    }
    if (reply->kind == REPLY_ERROR) {
        if (take_unknown_command(client, reply_unknown_command(reply->text)))
            return true;
    }
    request *r = first_in_state(client, REQUEST_LOCATING);
    if (!r || (client->awaiting_reply && client->query_order < r->order))
        return false;
    if (reply->kind == REPLY_ERROR)
        finish_refused(client, r, reply->text);
    else
        finish_with_siblings(client, r, reply->text, PEERD_FRESH);
    return true;
}

bool requests_take_answer(peerd_client *client, const void *cookie, peerd_answer *answer)
{
    request *r = TAILQ_FIRST(&client->answered);
    while (r && cookie && r->answer.cookie != cookie)
        r = TAILQ_NEXT(r, link);
    if (!r)
        return false;
    *answer = r->answer;
    discard(client, &client->answered, r);
    return true;
}

/* A request that peerd has not responded to keeps its place, so a copy carries the answer. */
static void time_out(peerd_client *client, request *r)
{
    client_fail(client, PEERD_TIMEOUT, "peerd at %s did not answer in time", client->path);
    queue_cancel(client, r);
    request *copy = NULL;
    if (r->state != REQUEST_WAITING)
        copy = new_request(client, "", r->answer.cookie);
    if (!copy) {
        finish(client, r, PEERD_TIMEOUT);
        return;
    }
    r->withdrawn = true;
    copy->answer.result = PEERD_TIMEOUT;
    TAILQ_INSERT_TAIL(&client->answered, copy, link);
}

void requests_expire(peerd_client *client)
{
    if (TAILQ_EMPTY(&client->pending))
        return;
    const uint64_t now_ns = clock_now_ns();
    request *next;
    for (request *r = TAILQ_FIRST(&client->pending); r; r = next) {
        next = TAILQ_NEXT(r, link);
        if (!r->withdrawn && now_ns >= r->deadline_ns)
            time_out(client, r);
    }
}

uint64_t requests_deadline_ns(const peerd_client *client)
{
    uint64_t earliest_ns = UINT64_MAX;
    for (const request *r = TAILQ_FIRST(&client->pending); r; r = TAILQ_NEXT(r, link))
        if (!r->withdrawn)
            earliest_ns = MIN(earliest_ns, r->deadline_ns);
    return earliest_ns;
}

bool requests_are_overdue(const peerd_client *client)
{
    for (const request *r = TAILQ_FIRST(&client->pending); r; r = TAILQ_NEXT(r, link))
        if (r->withdrawn && clock_now_ns() >= r->deadline_ns)
            return true;
    return false;
}

void requests_fail_all(peerd_client *client)
{
    request *next;
    for (request *r = TAILQ_FIRST(&client->pending); r; r = next) {
        next = TAILQ_NEXT(r, link);
        finish(client, r, PEERD_UNAVAILABLE);
    }
}

void requests_free(peerd_client *client)
{
    requests_fail_all(client);
    request *next;
    for (request *r = TAILQ_FIRST(&client->answered); r; r = next) {
        next = TAILQ_NEXT(r, link);
        free(r);
    }
}
