#include "peerd/ctl/link.h"

#include <errno.h>
#include <poll.h>

#include "digest/util/json.h"

enum { TIMEOUT_MS = 10000, POLL_MS = 50 };

bool link_open(peerd_connection *link, const char *socket_path, cd_error *err)
{
    *link = connection_init(socket_path, SIZE_MAX, SIZE_MAX);
    if (connection_open(link))
        return true;
    return CD_FAIL(err, CD_IO, "cannot reach peerd at %s: %s; is it running, with this socket?",
                   socket_path, strerror(errno));
}

bool link_queue(peerd_connection *link, const char *command, slice argument, cd_error *err)
{
    if (!connection_queue(link, command, argument))
        return CD_FAIL_MEMORY(err);
    return true;
}

bool link_exchange(peerd_connection *link, size_t replies, reply_handler *handle, void *context,
                   cd_error *err)
{
    for (;;) {
        /* If peerd has hung up, its last replies are still read, and then the end is reported. */
        const bool all_sent = connection_send(link) == IO_DONE;
        if (all_sent && replies == 0)
            return true;
        struct pollfd ready = {.fd = link->fd, .events = all_sent ? POLLIN : POLLIN | POLLOUT};
        if (poll(&ready, 1, TIMEOUT_MS) == 0)
            return CD_FAIL(err, CD_IO, "peerd at %s has not answered for %d s", link->path,
                           TIMEOUT_MS / 1000);
        const io_result received = connection_receive(link);
        if (received == IO_CLOSED || received == IO_FAILED)
            return CD_FAIL(err, CD_IO, "peerd at %s closed the connection", link->path);
        for (peerd_reply reply; connection_next_reply(link, &reply); replies--) {
            if (reply.kind != REPLY_OK || replies == 0)
                return CD_FAIL(err, CD_INVALID, "%.*s", (int)reply.text.len, reply.text.at);
            if (handle && !handle(context, reply.text, err))
                return false;
        }
    }
}

bool link_sync(peerd_connection *link, cd_error *err)
{
    if (!link_queue(link, "sync", slice_of(""), err))
        return false;
    return link_exchange(link, 1, NULL, NULL, err);
}

static bool parse_json(void *context, slice reply, cd_error *err)
{
    json_t **value = context;
    *value = reply.len == 0 ? json_null() : json_loadb(reply.at, reply.len, JSON_DECODE_ANY, NULL);
    if (!*value)
        return CD_FAIL(err, CD_CORRUPT, "the reply is not JSON; is that peerd's socket?");
    return true;
}

json_t *link_query(const char *socket_path, const char *command, const char *argument,
                   cd_error *err)
{
    if (strpbrk(argument, "\r\n")) {
        cd_error_set(err, CD_INVALID, "\"%s\" has a line break in it", argument);
        return NULL;
    }
    peerd_connection link;
    if (!link_open(&link, socket_path, err))
        return NULL;
    json_t *value = NULL;
    if (link_queue(&link, command, slice_of(argument), err))
        link_exchange(&link, 1, parse_json, &value, err);
    connection_reset(&link);
    return value;
}

json_t *link_poll(const char *socket_path, const char *command, const char *argument, json_t *reply,
                  cd_error *err)
{
    for (int left_ms = TIMEOUT_MS; number_at(reply, "pending") > 0 && left_ms > 0;
         left_ms -= POLL_MS) {
        json_decref(reply);
        poll(NULL, 0, POLL_MS);
        reply = link_query(socket_path, command, argument, err);
    }
    return reply;
}

json_t *link_view_mesh(const char *socket_path, cd_error *err)
{
    return link_poll(socket_path, "mesh", "", link_query(socket_path, "mesh", "now", err), err);
}
