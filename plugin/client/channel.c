#include "plugin/client/channel.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "plugin/client/connect.h"

enum { NS_PER_MS = 1000000, FIRST_QUEUE_BYTES = 4096 };

deadline deadline_in(unsigned ms)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (deadline){((int64_t)now.tv_sec * 1000 + ms) * NS_PER_MS + now.tv_nsec};
}

peerd_result channel_fail(channel *ch, peerd_result result, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    vsnprintf(ch->error, sizeof ch->error, format, args);
    va_end(args);
    return result;
}

void channel_hang_up(channel *ch)
{
    if (ch->fd < 0)
        return;
    close(ch->fd);
    ch->fd = -1;
    ch->sent += ch->bound_bytes;
    ch->bound_bytes = ch->reply_len = 0;
    ch->awaiting = false;
    ch->lost = true;
}

static peerd_result broken(channel *ch, const char *why)
{
    channel_hang_up(ch);
    return channel_fail(ch, PEERD_UNAVAILABLE, "cannot talk to peerd at %s: %s", ch->path, why);
}

static peerd_result broken_by_errno(channel *ch)
{
    char text[128];
    return broken(ch, strerror_r(errno, text, sizeof text));
}

/* For after a call that failed. PEERD_OK means that it is worth another try. */
static peerd_result wait_to_retry(channel *ch, short event, deadline by)
{
    if (errno != EAGAIN && errno != EINTR)
        return broken_by_errno(ch);
    const int64_t left_ms = (by.ns - deadline_in(0).ns + NS_PER_MS - 1) / NS_PER_MS;
    if (left_ms <= 0)
        return channel_fail(ch, PEERD_TIMEOUT, "peerd at %s did not answer in time", ch->path);
    struct pollfd wanted = {.fd = ch->fd, .events = event};
    poll(&wanted, 1, left_ms < INT_MAX ? (int)left_ms : INT_MAX);
    return PEERD_OK;
}

static bool make_room(channel *ch, size_t len)
{
    if (ch->queued + len <= ch->queue_capacity)
        return true;
    if (ch->sent > 0) {
        memmove(ch->queue, ch->queue + ch->sent, ch->queued - ch->sent);
        ch->queued -= ch->sent;
        ch->sent = 0;
    }
    size_t capacity = ch->queue_capacity ? ch->queue_capacity : FIRST_QUEUE_BYTES;
    while (capacity < ch->queued + len)
        capacity *= 2;
    char *queue = capacity <= PEERD_MAX_QUEUE_BYTES ? realloc(ch->queue, capacity) : NULL;
    if (!queue)
        return false;
    ch->queue = queue;
    ch->queue_capacity = capacity;
    return true;
}

peerd_result channel_queue(channel *ch, const char *command, const char *argument)
{
    const size_t len = strlen(command) + strlen(argument) + 1;
    if (!make_room(ch, len))
        return channel_fail(ch, PEERD_FULL, "the queue for peerd is full; flush it more often");
    *stpcpy(stpcpy(ch->queue + ch->queued, command), argument) = '\n';
    ch->queued += len;
    return PEERD_OK;
}

static void note_sent(channel *ch, size_t count)
{
    ch->sent += count;
    const char *next = ch->queue + ch->sent;
    const char *line_end = next[-1] == '\n' ? NULL : memchr(next, '\n', ch->queued - ch->sent);
    ch->bound_bytes = line_end ? (size_t)(line_end - next) + 1 : 0;
}

static peerd_result send_queue(channel *ch, deadline by)
{
    if (ch->fd < 0 && (ch->fd = peerd_connect(ch->path)) < 0)
        return broken_by_errno(ch);
    peerd_result result = PEERD_OK;
    while (result == PEERD_OK && ch->sent < ch->queued) {
        const ssize_t count =
            send(ch->fd, ch->queue + ch->sent, ch->queued - ch->sent, MSG_NOSIGNAL);
        if (count > 0)
            note_sent(ch, (size_t)count);
        else
            result = wait_to_retry(ch, POLLOUT, by);
    }
    if (ch->sent == ch->queued)
        ch->sent = ch->queued = 0;
    return result;
}

/* Leaves the line in `reply`, as a string. */
static peerd_result receive_reply(channel *ch, deadline by)
{
    char *end = NULL;
    while (!end) {
        if (ch->reply_len == sizeof ch->reply)
            return broken(ch, "its reply has no end; is this peerd's socket?");
        char *fresh = ch->reply + ch->reply_len;
        const ssize_t count = recv(ch->fd, fresh, sizeof ch->reply - ch->reply_len, 0);
        if (count == 0)
            return broken(ch, "it hung up");
        if (count > 0) {
            ch->reply_len += (size_t)count;
            end = memchr(fresh, '\n', (size_t)count);
            continue;
        }
        const peerd_result result = wait_to_retry(ch, POLLIN, by);
        if (result != PEERD_OK)
            return result;
    }
    if (end + 1 != ch->reply + ch->reply_len)
        return broken(ch, "it answered what was not asked; is it an older version?");
    *end = '\0';
    ch->reply_len = 0;
    ch->awaiting = false;
    return PEERD_OK;
}

static peerd_result finish_question(channel *ch, deadline by)
{
    peerd_result result = send_queue(ch, by);
    if (result != PEERD_OK || (result = receive_reply(ch, by)) != PEERD_OK)
        return result;
    if (strcmp(ch->reply, "ok") == 0 || strncmp(ch->reply, "ok ", 3) == 0)
        return PEERD_OK;
    if (strncmp(ch->reply, "error ", 6) != 0)
        return broken(ch, "its reply is neither ok nor error; is this peerd's socket?");
    ch->lost = true;
    return channel_fail(ch, PEERD_REFUSED, "peerd says: %s", ch->reply + 6);
}

peerd_result channel_flush(channel *ch, deadline by)
{
    /* peerd speaks only when asked, so anything to read now is its farewell. */
    char byte;
    if (ch->fd >= 0 && !ch->awaiting && recv(ch->fd, &byte, 1, MSG_PEEK) >= 0)
        channel_hang_up(ch);
    const bool was_connected = ch->fd >= 0;
    const peerd_result result = send_queue(ch, by);
    return result == PEERD_UNAVAILABLE && was_connected ? send_queue(ch, by) : result;
}

peerd_result channel_catch_up(channel *ch, deadline by)
{
    return ch->awaiting && finish_question(ch, by) == PEERD_TIMEOUT ? PEERD_TIMEOUT : PEERD_OK;
}

static peerd_result ask_once(channel *ch, const char *command, const char *argument, deadline by)
{
    peerd_result result = send_queue(ch, by);
    if (result != PEERD_OK || (result = channel_queue(ch, command, argument)) != PEERD_OK)
        return result;
    ch->bound_bytes = ch->queued;
    ch->awaiting = true;
    return finish_question(ch, by);
}

peerd_result channel_ask(channel *ch, const char *command, const char *argument, deadline by,
                         const char **value)
{
    /* An old connection may be to a peerd that has restarted since. */
    const bool was_connected = ch->fd >= 0;
    peerd_result result = ask_once(ch, command, argument, by);
    if (result == PEERD_UNAVAILABLE && was_connected)
        result = ask_once(ch, command, argument, by);
    if (result == PEERD_OK)
        *value = ch->reply + (ch->reply[2] ? 3 : 2);
    return result;
}
