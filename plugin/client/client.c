/* The commands of doc/socket.md, as functions that wait on a connection until a deadline. */
#include "plugin/client/peerd_client.h"

#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/param.h>
#include <sys/un.h>

#include "digest/util/clock.h"
#include "plugin/client/connect.h"
#include "plugin/client/connection.h"

struct peerd_client {
    peerd_connection connection;
    bool awaiting_reply; /* there is never more than one query in flight */
    bool lookup_timed_out;
    bool needs_resync;
    char path[sizeof((struct sockaddr_un *)0)->sun_path];
    char error[512];
};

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
    return client;
}

void peerd_client_free(peerd_client *client)
{
    if (client)
        connection_reset(&client->connection);
    free(client);
}

const char *peerd_client_error(const peerd_client *client)
{
    return client->error;
}

/* Records the error message, and returns `result`. */
__attribute__((format(printf, 3, 4))) static peerd_result
fail(peerd_client *client, peerd_result result, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    vsnprintf(client->error, sizeof client->error, format, args);
    va_end(args);
    return result;
}

static void disconnect(peerd_client *client)
{
    client->needs_resync |= client->connection.fd >= 0;
    client->awaiting_reply = false;
    connection_close(&client->connection);
}

static peerd_result fail_connection(peerd_client *client, const char *why)
{
    disconnect(client);
    return fail(client, PEERD_UNAVAILABLE, "cannot talk to peerd at %s: %s", client->path, why);
}

static uint64_t deadline_in(unsigned ms)
{
    return clock_now_ns() + (uint64_t)ms * NS_PER_MS;
}

/* Acts on the result of a send or a receive. PEERD_OK means that the caller may go on. */
static peerd_result check_io(peerd_client *client, io_result io, short event, uint64_t deadline_ns)
{
    char text[128];
    if (io == IO_DONE)
        return PEERD_OK;
    if (io == IO_CLOSED)
        return fail_connection(client, "it hung up");
    if (io == IO_FAILED && errno == EMSGSIZE)
        return fail_connection(client, "its reply has no end; is this peerd's socket?");
    if (io == IO_FAILED)
        return fail_connection(client, strerror_r(errno, text, sizeof text));
    const uint64_t now_ns = clock_now_ns();
    if (now_ns >= deadline_ns)
        return fail(client, PEERD_TIMEOUT, "peerd at %s did not answer in time", client->path);
    const uint64_t left_ms = (deadline_ns - now_ns + NS_PER_MS - 1) / NS_PER_MS;
    struct pollfd wanted = {.fd = client->connection.fd, .events = event};
    poll(&wanted, 1, (int)MIN(left_ms, INT_MAX));
    return PEERD_OK;
}

static peerd_result queue(peerd_client *client, const char *command, const char *argument)
{
    if (!connection_queue(&client->connection, command, slice_of(argument)))
        return fail(client, PEERD_FULL, "the queue for peerd is full; flush it more often");
    return PEERD_OK;
}

static peerd_result send_queue(peerd_client *client, uint64_t deadline_ns)
{
    peerd_connection *c = &client->connection;
    if (!connection_open(c))
        return check_io(client, IO_FAILED, 0, deadline_ns);
    peerd_result result = PEERD_OK;
    while (result == PEERD_OK && connection_unsent_bytes(c) > 0)
        result = check_io(client, connection_send(c), POLLOUT, deadline_ns);
    return result;
}

/* Waits for the reply to the query in flight. `*value` is set only on success. */
static peerd_result finish_query(peerd_client *client, uint64_t deadline_ns, slice *value)
{
    peerd_connection *c = &client->connection;
    peerd_reply reply;
    peerd_result result = send_queue(client, deadline_ns);
    while (result == PEERD_OK && !connection_next_reply(c, &reply))
        result = check_io(client, connection_receive(c), POLLIN, deadline_ns);
    if (result != PEERD_OK)
        return result;
    if (connection_unread_bytes(c) > 0)
        return fail_connection(client, "it answered what was not asked; is it an older version?");
    if (reply.kind == REPLY_MALFORMED)
        return fail_connection(client,
                               "its reply is neither ok nor error; is this peerd's socket?");
    client->awaiting_reply = false;
    if (reply.kind == REPLY_ERROR) {
        client->needs_resync = true;
        return fail(client, PEERD_REFUSED, "peerd says: %.*s", (int)reply.text.len, reply.text.at);
    }
    *value = reply.text;
    return PEERD_OK;
}

static peerd_result query_once(peerd_client *client, const char *command, const char *argument,
                               uint64_t deadline_ns, slice *value)
{
    peerd_result result = send_queue(client, deadline_ns);
    if (result == PEERD_OK)
        result = queue(client, command, argument);
    if (result != PEERD_OK)
        return result;
    connection_pin_queue(&client->connection);
    client->awaiting_reply = true;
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

/* A line break in a URL would start another command. */
static peerd_result check_url(peerd_client *client, const char *url)
{
    if (!url || !*url || *url == ' ')
        return fail(client, PEERD_INVALID, "the URL is missing, or starts with a space");
    for (size_t i = 0; url[i]; i++) {
        if ((unsigned char)url[i] < ' ')
            return fail(client, PEERD_INVALID,
                        "the URL has a control character; percent-encode it");
        if (i == PEERD_MAX_URL_BYTES)
            return fail(client, PEERD_INVALID, "the URL is longer than the limit of %d KiB",
                        PEERD_MAX_URL_BYTES >> 10);
    }
    return PEERD_OK;
}

/* NAME=HOST:PORT or NAME=[IPV6]:PORT. */
static bool parse_sibling(slice text, peerd_sibling *out)
{
    const slice name = slice_until(&text, '=');
    const char *colon = memrchr(text.at, ':', text.len);
    if (!colon)
        return false;
    slice host = {text.at, (size_t)(colon - text.at)};
    uint64_t port;
    if (!slice_to_uint(slice_from(text, host.len + 1), 10, &port) || port > UINT16_MAX)
        return false;
    if (host.len > 2 && host.at[0] == '[' && host.at[host.len - 1] == ']')
        host = (slice){host.at + 1, host.len - 2};
    if (name.len == 0 || name.len >= sizeof out->name || host.len == 0 ||
        host.len >= sizeof out->host)
        return false;
    *out = (peerd_sibling){.port = (uint16_t)port};
    memcpy(out->name, name.at, name.len);
    memcpy(out->host, host.at, host.len);
    return true;
}

peerd_result peerd_lookup(peerd_client *client, const char *url, unsigned timeout_ms,
                          peerd_sibling *found, size_t capacity, size_t *count)
{
    *count = 0;
    peerd_result result = check_url(client, url);
    if (result != PEERD_OK)
        return result;
    const uint64_t deadline_ns = deadline_in(timeout_ms);
    /* After a timeout, the backlog gets no more time: a frozen peerd delays only one lookup. */
    result = drop_late_reply(client, client->lookup_timed_out ? 0 : deadline_ns);
    if (result == PEERD_OK && client->lookup_timed_out)
        result = peerd_flush(client, 0);
    slice siblings = slice_of("-");
    if (result == PEERD_OK)
        result = query(client, "locate", url, deadline_ns, &siblings);
    client->lookup_timed_out = result == PEERD_TIMEOUT;
    if (slice_is(siblings, "-"))
        return result;

    size_t taken = 0;
    for (; siblings.len > 0 && taken < capacity; taken++)
        if (!parse_sibling(slice_until(&siblings, ','), &found[taken]))
            return fail(client, PEERD_UNAVAILABLE, "cannot read peerd's list of siblings");
    *count = taken;
    return PEERD_OK;
}

/* An event that peerd's set of keys depends on. */
static peerd_result queue_change(peerd_client *client, const char *command, const char *argument)
{
    const peerd_result result = queue(client, command, argument);
    client->needs_resync |= result != PEERD_OK;
    return result;
}

static peerd_result change_url(peerd_client *client, const char *command, const char *url)
{
    if (check_url(client, url) != PEERD_OK)
        return PEERD_INVALID;
    return queue_change(client, command, url);
}

peerd_result peerd_request(peerd_client *client, const char *url, peerd_served how)
{
    if (check_url(client, url) != PEERD_OK)
        return PEERD_INVALID;
    return queue(client, how == PEERD_HIT ? "hit" : how == PEERD_MISS ? "miss" : "get", url);
}

peerd_result peerd_add(peerd_client *client, const char *url, uint64_t fresh_until)
{
    char command[sizeof "add-until 4294967295"] = "add";
    if (fresh_until > 0 && fresh_until < UINT32_MAX)
        snprintf(command, sizeof command, "add-until %" PRIu32, (uint32_t)fresh_until);
    return change_url(client, command, url);
}

peerd_result peerd_remove(peerd_client *client, const char *url)
{
    return change_url(client, "del", url);
}

peerd_result peerd_purge(peerd_client *client, const char *url)
{
    return change_url(client, "purge", url);
}

peerd_result peerd_outcome(peerd_client *client, const char *sibling, bool hit)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_";
    enum { NAME_BYTES = sizeof((peerd_sibling *)0)->name };
    const size_t len = sibling ? strlen(sibling) : 0;
    if (len == 0 || len >= NAME_BYTES || strspn(sibling, allowed) != len)
        return fail(client, PEERD_INVALID,
                    "that is no sibling's name; use one that peerd_lookup() gave");
    char argument[NAME_BYTES + sizeof " miss"];
    snprintf(argument, sizeof argument, "%s %s", sibling, hit ? "hit" : "miss");
    return queue(client, "outcome", argument);
}

peerd_result peerd_resync_begin(peerd_client *client)
{
    client->needs_resync = false;
    return queue_change(client, "resync-begin", "");
}

peerd_result peerd_resync_end(peerd_client *client)
{
    return queue_change(client, "resync-end", "");
}

bool peerd_needs_resync(const peerd_client *client)
{
    return client->needs_resync;
}

peerd_result peerd_flush(peerd_client *client, unsigned timeout_ms)
{
    peerd_connection *c = &client->connection;
    const uint64_t deadline_ns = deadline_in(timeout_ms);
    /* peerd sends only replies, so with no query in flight, input means that it has hung up. */
    if (c->fd >= 0 && !client->awaiting_reply) {
        if (connection_receive(c) != IO_AGAIN)
            disconnect(client);
    }
    const bool was_connected = c->fd >= 0;
    const peerd_result result = send_queue(client, deadline_ns);
    if (result == PEERD_UNAVAILABLE && was_connected)
        return send_queue(client, deadline_ns);
    return result;
}

peerd_result peerd_sync(peerd_client *client, unsigned timeout_ms)
{
    const uint64_t deadline_ns = deadline_in(timeout_ms);
    if (drop_late_reply(client, deadline_ns) != PEERD_OK)
        return PEERD_TIMEOUT;
    slice ignored;
    return query(client, "sync", "", deadline_ns, &ignored);
}
