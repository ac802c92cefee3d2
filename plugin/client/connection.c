#include "plugin/client/connection.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/param.h>
#include <sys/socket.h>
#include <unistd.h>

#include "digest/core/assert.h"
#include "plugin/client/connect.h"
#include "plugin/client/replies.h"

enum { READ_BYTES = 16 << 10 };

static size_t pending(const byte_queue *q)
{
    CD_ASSERT(q->start <= q->end && q->end <= q->capacity && q->capacity <= q->max_bytes);
    return q->end - q->start;
}

/* Makes room for `len` bytes after `end`. */
static bool reserve(byte_queue *q, size_t len)
{
    if (len > q->max_bytes - pending(q))
        return false;
    if (q->start > 0 && (pending(q) == 0 || q->end + len > q->capacity)) {
        memmove(q->bytes, q->bytes + q->start, pending(q));
        q->end -= q->start;
        q->start = 0;
    }
    if (q->end + len <= q->capacity)
        return true;
    const size_t capacity = MIN(2 * (q->end + len), q->max_bytes);
    char *bytes = realloc(q->bytes, capacity);
    if (!bytes)
        return false;
    q->bytes = bytes;
    q->capacity = capacity;
    return true;
}

peerd_connection connection_init(const char *path, size_t max_queue_bytes, size_t max_reply_bytes)
{
    return (peerd_connection){
        .path = path, .fd = -1, .out.max_bytes = max_queue_bytes, .in.max_bytes = max_reply_bytes};
}

void connection_greet(peerd_connection *c, peerd_proxy kind, unsigned features)
{
    c->greeting = greeting_format(kind, features);
}

/* It goes ahead of the queue. A new socket has room for it, and the next read finds any failure. */
static void send_greeting(const peerd_connection *c)
{
    char line[sizeof "hello \n" + sizeof c->greeting];
    const int len = snprintf(line, sizeof line, "hello %s\n", c->greeting.text);
    send(c->fd, line, (size_t)len, MSG_NOSIGNAL);
}

bool connection_open(peerd_connection *c)
{
    if (c->fd >= 0)
        return true;
    c->fd = peerd_connect(c->path);
    if (c->fd >= 0 && c->greeting.text[0])
        send_greeting(c);
    return c->fd >= 0;
}

void connection_close(peerd_connection *c)
{
    CD_ASSERT(c->pinned_bytes <= pending(&c->out));
    if (c->fd >= 0)
        close(c->fd);
    c->fd = -1;
    c->out.start += c->pinned_bytes;
    c->pinned_bytes = 0;
    c->in.start = c->in.end;
    c->greeted = GREETING_UNANSWERED;
    c->daemon_features = 0;
}

void connection_reset(peerd_connection *c)
{
    connection_close(c);
    free(c->out.bytes);
    free(c->in.bytes);
    c->out = (byte_queue){.max_bytes = c->out.max_bytes};
    c->in = (byte_queue){.max_bytes = c->in.max_bytes};
}

bool connection_queue(peerd_connection *c, const char *command, slice argument)
{
    const char *separator = argument.len > 0 ? " " : "";
    const size_t len = strlen(command) + strlen(separator) + argument.len + 1;
    if (!reserve(&c->out, len))
        return false;
    char *to = stpcpy(stpcpy(c->out.bytes + c->out.end, command), separator);
    memcpy(to, argument.at, argument.len);
    to[argument.len] = '\n';
    c->out.end += len;
    return true;
}

void connection_pin_queue(peerd_connection *c)
{
    c->pinned_bytes = pending(&c->out);
}

size_t connection_unsent_bytes(const peerd_connection *c)
{
    return pending(&c->out);
}

io_result connection_send(peerd_connection *c)
{
    byte_queue *out = &c->out;
    while (pending(out) > 0) {
        const ssize_t count = send(c->fd, out->bytes + out->start, pending(out), MSG_NOSIGNAL);
        if (count < 0)
            return errno == EAGAIN ? IO_AGAIN : IO_FAILED;
        out->start += (size_t)count;
        c->pinned_bytes -= MIN(c->pinned_bytes, (size_t)count);

        /* On another connection, the rest of a half-sent line would be read as a command. */
        const char *last_sent = out->bytes + out->start - 1;
        const char *line_end = memchr(last_sent, '\n', pending(out) + 1);
        c->pinned_bytes = MAX(c->pinned_bytes, (size_t)(line_end - last_sent));
    }
    return IO_DONE;
}

io_result connection_receive(peerd_connection *c)
{
    byte_queue *in = &c->in;
    const size_t room = MIN(READ_BYTES, in->max_bytes - pending(in));
    if (room == 0) {
        errno = EMSGSIZE;
        return IO_FAILED;
    }
    if (!reserve(in, room))
        return IO_FAILED;
    const ssize_t count = recv(c->fd, in->bytes + in->end, room, 0);
    if (count < 0)
        return errno == EAGAIN ? IO_AGAIN : IO_FAILED;
    in->end += (size_t)count;
    return count > 0 ? IO_DONE : IO_CLOSED;
}

static bool next_line(peerd_connection *c, peerd_reply *reply)
{
    byte_queue *in = &c->in;
    if (pending(in) == 0 || !memchr(in->bytes + in->start, '\n', pending(in)))
        return false;
    slice unread = {in->bytes + in->start, pending(in)};
    reply->text = slice_until(&unread, '\n');
    in->start = in->end - unread.len;

    if (slice_starts(reply->text, "@")) {
        *reply = (peerd_reply){REPLY_NOTICE, slice_from(reply->text, 1)};
        return true;
    }
    const slice status = slice_until(&reply->text, ' ');
    if (slice_is(status, "ok"))
        reply->kind = REPLY_OK;
    else
        reply->kind = slice_is(status, "error") ? REPLY_ERROR : REPLY_MALFORMED;
    return true;
}

static bool take_greeting(peerd_connection *c, const peerd_reply *reply)
{
    if (!c->greeting.text[0] || c->greeted != GREETING_UNANSWERED)
        return false;
    if (reply->kind == REPLY_NOTICE && greeting_parse_notice(reply->text, &c->daemon_features))
        c->greeted = GREETING_RETURNED;
    else if (reply->kind == REPLY_ERROR && slice_is(reply_unknown_command(reply->text), "hello"))
        c->greeted = GREETING_REFUSED;
    return c->greeted != GREETING_UNANSWERED;
}

bool connection_next_reply(peerd_connection *c, peerd_reply *reply)
{
    while (next_line(c, reply))
        if (!take_greeting(c, reply))
            return true;
    return false;
}

size_t connection_unread_bytes(const peerd_connection *c)
{
    return pending(&c->in);
}
