/* The connection's life, and the calls that read from it: queries, acquires and flushes. */
#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/param.h>

#include "digest/util/clock.h"
#include "plugin/client/connect.h"
#include "plugin/client/replies.h"
#include "plugin/client/requests.h"

enum { MAX_READS_AT_ONCE = 64 };

peerd_client *peerd_client_new(const char *socket_path)
{
    const char *path = socket_path ? socket_path : PEERD_DEFAULT_SOCKET;
    if (!*path || strlen(path) >= sizeof((peerd_client *)0)->path) {
        errno = *path ? ENAMETOOLONG : EINVAL;
        return NULL;
    }
    peerd_client *client = calloc(1, sizeof *client);
    if (!client)
        return NULL;
    memcpy(client->path, path, strlen(path) + 1);
    client->connection =
        connection_init(client->path, PEERD_MAX_QUEUE_BYTES, MAX_LOOKUP_REPLY_BYTES);
    client->needs_resync = true;
    TAILQ_INIT(&client->pending);
    TAILQ_INIT(&client->answered);
    return client;
}

void peerd_client_free(peerd_client *client)
{
    if (!client)
        return;
    requests_free(client);
    connection_reset(&client->connection);
    free(client);
}

const char *peerd_client_error(const peerd_client *client)
{
    return client->error;
}

void peerd_client_greet(peerd_client *client, peerd_proxy kind, unsigned features)
{
    connection_greet(&client->connection, kind, features);
}

static void disconnect(peerd_client *client)
{
    client->needs_resync |= client->connection.fd >= 0;
    client->awaiting_reply = false;
    client->lacks_leases = false;
    connection_close(&client->connection);
    requests_fail_all(client);
}

static peerd_result fail_connection(peerd_client *client, const char *why)
{
    disconnect(client);
    return client_fail(client, PEERD_UNAVAILABLE, "cannot talk to peerd at %s: %s", client->path,
                       why);
}

static peerd_result fail_timeout(peerd_client *client)
{
    return client_fail(client, PEERD_TIMEOUT, "peerd at %s did not answer in time", client->path);
}

/* Rounded up, as poll() takes it. */
static int ms_until(uint64_t deadline_ns)
{
    const uint64_t left_ns = deadline_ns - MIN(deadline_ns, clock_now_ns());
    return (int)MIN((left_ns + NS_PER_MS - 1) / NS_PER_MS, INT_MAX);
}

/* Acts on the result of a send or a receive. PEERD_OK means that the caller may go on. */
static peerd_result check_io(peerd_client *client, io_result io, short event, uint64_t deadline_ns)
{
    if (io == IO_DONE)
        return PEERD_OK;
    if (io == IO_CLOSED)
        return fail_connection(client, "it hung up");
    if (io == IO_FAILED && errno == EMSGSIZE)
        return fail_connection(client, "its reply has no end; is this peerd's socket?");
    if (io == IO_FAILED)
        return fail_connection(client, strerror(errno));
    const int left_ms = ms_until(deadline_ns);
    if (left_ms == 0)
        return fail_timeout(client);
    struct pollfd wanted = {.fd = client->connection.fd, .events = event};
    poll(&wanted, 1, left_ms);
    return PEERD_OK;
}

static peerd_result open_connection(peerd_client *client)
{
    if (client->connection.fd >= 0)
        return PEERD_OK;
    if (!connection_open(&client->connection))
        return check_io(client, IO_FAILED, 0, 0);
    client->connections++;
    return PEERD_OK;
}

static peerd_result send_queue(peerd_client *client, uint64_t deadline_ns)
{
    peerd_connection *c = &client->connection;
    peerd_result result = open_connection(client);
    while (result == PEERD_OK && connection_unsent_bytes(c) > 0)
        result = check_io(client, connection_send(c), POLLOUT, deadline_ns);
    return result;
}

/* Takes the replies that have been received. That of the query in flight goes to `*query_reply`. */
static peerd_result take_replies(peerd_client *client, peerd_reply *query_reply)
{
    for (peerd_reply reply; connection_next_reply(&client->connection, &reply);) {
        if (reply.kind == REPLY_MALFORMED)
            return fail_connection(client,
                                   "its reply is neither ok nor error; is this peerd's socket?");
        if (requests_take_reply(client, &reply))
            continue;
        if (!client->awaiting_reply)
            return fail_connection(client,
                                   "it answered what was not asked; is it an older version?");
        client->awaiting_reply = false;
        client->needs_resync |= reply.kind == REPLY_ERROR;
        *query_reply = reply;
    }
    return PEERD_OK;
}

/* Takes what has arrived, without waiting. The reply to a query that timed out is dropped. */
static void receive_available(peerd_client *client)
{
    peerd_connection *c = &client->connection;
    for (unsigned reads = 0; c->fd >= 0 && reads < MAX_READS_AT_ONCE; reads++) {
        const io_result io = connection_receive(c);
        if (io == IO_AGAIN)
            return;
        if (check_io(client, io, POLLIN, 0) == PEERD_OK)
            take_replies(client, &(peerd_reply){0});
    }
}

/* Waits for the reply to the query in flight. `*value` is set only on success. */
static peerd_result finish_query(peerd_client *client, uint64_t deadline_ns, slice *value)
{
    peerd_reply reply = {0};
    peerd_result result = send_queue(client, deadline_ns);
    while (result == PEERD_OK && client->awaiting_reply) {
        result = check_io(client, connection_receive(&client->connection), POLLIN, deadline_ns);
        if (result == PEERD_OK)
            result = take_replies(client, &reply);
    }
    if (result != PEERD_OK)
        return result;
    if (reply.kind == REPLY_ERROR)
        return client_fail(client, PEERD_REFUSED, "peerd says: %.*s", (int)reply.text.len,
                           reply.text.at);
    *value = reply.text;
    return PEERD_OK;
}

static peerd_result query_once(peerd_client *client, const char *command, const char *argument,
                               uint64_t deadline_ns, slice *value)
{
    peerd_result result = send_queue(client, deadline_ns);
    if (result == PEERD_OK)
        result = client_queue(client, command, argument);
    if (result != PEERD_OK)
        return result;
    connection_pin_queue(&client->connection);
    client->awaiting_reply = true;
    client->query_order = ++client->last_order;
    return finish_query(client, deadline_ns, value);
}

/* Tries again after a failure on an old connection, since peerd may have restarted. */
static peerd_result query(peerd_client *client, const char *command, const char *argument,
                          uint64_t deadline_ns, slice *value)
{
    const bool was_connected = client->connection.fd >= 0;
    const peerd_result result = query_once(client, command, argument, deadline_ns, value);
    if (result == PEERD_UNAVAILABLE && was_connected)
        return query_once(client, command, argument, deadline_ns, value);
    return result;
}

/* Waits for the reply to a query that timed out, if there is one, and drops it. */
static peerd_result drop_late_reply(peerd_client *client, uint64_t deadline_ns)
{
    if (!client->awaiting_reply)
        return PEERD_OK;
    slice ignored;
    const peerd_result result = finish_query(client, deadline_ns, &ignored);
    return result == PEERD_TIMEOUT ? PEERD_TIMEOUT : PEERD_OK;
}

peerd_result peerd_lookup(peerd_client *client, const char *url, unsigned timeout_ms,
                          peerd_sibling *found, size_t capacity, size_t *count)
{
    *count = 0;
    peerd_result result = client_check_url(client, url);
    if (result != PEERD_OK)
        return result;
    const uint64_t deadline_ns = client_deadline_in(timeout_ms);
    /* After a timeout, the backlog gets no more time: a frozen peerd delays only one lookup. */
    result = drop_late_reply(client, client->lookup_timed_out ? 0 : deadline_ns);
    if (result == PEERD_OK && client->lookup_timed_out)
        result = peerd_flush(client, 0);
    slice siblings = slice_of("-");
    if (result == PEERD_OK)
        result = query(client, "locate", url, deadline_ns, &siblings);
    client->lookup_timed_out = result == PEERD_TIMEOUT;
    if (!reply_parse_siblings(siblings, found, capacity, count))
        return client_fail(client, PEERD_UNAVAILABLE, "cannot read peerd's list of siblings");
    return result;
}

static void send_available(peerd_client *client)
{
    if (client->connection.fd < 0 || connection_unsent_bytes(&client->connection) == 0)
        return;
    const io_result io = connection_send(&client->connection);
    if (io != IO_AGAIN)
        check_io(client, io, POLLOUT, 0);
}

static void exchange(peerd_client *client)
{
    receive_available(client);
    requests_expire(client);
    send_available(client);
}

peerd_result peerd_ask_start(peerd_client *client, const peerd_question *question,
                             unsigned timeout_ms, void *cookie)
{
    peerd_result result = client_check_url(client, question->url);
    if (result != PEERD_OK)
        return result;
    exchange(client); /* finds out whether peerd has restarted, or has caught up */
    if (requests_are_overdue(client))
        return fail_timeout(client);
    result = open_connection(client);
    if (result == PEERD_OK)
        result = requests_add(client, question, timeout_ms, cookie);
    if (result == PEERD_OK)
        send_available(client);
    return result;
}

bool peerd_ask_next(peerd_client *client, peerd_answer *answer)
{
    if (TAILQ_EMPTY(&client->answered))
        exchange(client);
    return requests_take_answer(client, NULL, answer);
}

peerd_result peerd_acquire_start(peerd_client *client, const char *url, peerd_attempt attempt,
                                 unsigned timeout_ms, void *cookie)
{
    return peerd_ask_start(client, &(peerd_question){url, attempt}, timeout_ms, cookie);
}

static peerd_source source_of(const peerd_answer *answer)
{
    peerd_source source = {answer->count, .keep = answer->keep};
    for (size_t i = 0; i < answer->count; i++)
        source.siblings[i] = answer->offers[i].sibling;
    return source;
}

bool peerd_acquire_next(peerd_client *client, peerd_acquired *answer)
{
    peerd_answer whole;
    if (!peerd_ask_next(client, &whole))
        return false;
    *answer = (peerd_acquired){whole.cookie, whole.result, source_of(&whole)};
    return true;
}

void peerd_acquire_cancel(peerd_client *client, const void *cookie)
{
    requests_cancel(client, cookie);
    send_available(client);
}

peerd_watch peerd_client_watch(const peerd_client *client)
{
    const peerd_connection *c = &client->connection;
    const uint64_t deadline_ns = TAILQ_EMPTY(&client->answered) ? requests_deadline_ns(client) : 0;
    return (peerd_watch){c->fd, client->connections, c->fd >= 0 && connection_unsent_bytes(c) > 0,
                         deadline_ns == UINT64_MAX ? -1 : ms_until(deadline_ns)};
}

peerd_result peerd_acquire(peerd_client *client, const char *url, peerd_attempt attempt,
                           unsigned timeout_ms, peerd_source *source)
{
    peerd_answer answer = {0}; /* its address is a cookie that no other request has */
    source->count = 0;
    source->keep = PEERD_KEEP_DEFAULT;
    const peerd_result result = peerd_acquire_start(client, url, attempt, timeout_ms, &answer);
    if (result != PEERD_OK)
        return result;
    while (!requests_take_answer(client, &answer, &answer)) {
        const peerd_connection *c = &client->connection;
        struct pollfd wanted = {c->fd, connection_unsent_bytes(c) > 0 ? POLLIN | POLLOUT : POLLIN};
        poll(&wanted, 1, ms_until(requests_deadline_ns(client)));
        exchange(client);
    }
    *source = source_of(&answer);
    return answer.result;
}

peerd_result peerd_flush(peerd_client *client, unsigned timeout_ms)
{
    peerd_connection *c = &client->connection;
    const uint64_t deadline_ns = client_deadline_in(timeout_ms);
    receive_available(client); /* finds out whether peerd has hung up */
    const bool was_connected = c->fd >= 0;
    const peerd_result result = send_queue(client, deadline_ns);
    if (result == PEERD_UNAVAILABLE && was_connected)
        return send_queue(client, deadline_ns);
    return result;
}

peerd_result peerd_sync(peerd_client *client, unsigned timeout_ms)
{
    const uint64_t deadline_ns = client_deadline_in(timeout_ms);
    if (drop_late_reply(client, deadline_ns) != PEERD_OK)
        return PEERD_TIMEOUT;
    slice ignored;
    return query(client, "sync", "", deadline_ns, &ignored);
}
