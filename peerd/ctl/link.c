#include "peerd/ctl/link.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "cabdigest/buf.h"
#include "plugin/client/connect.h"

enum { PATIENCE_MS = 10000, READ_BYTES = 1 << 16 };

struct peerd_link {
    const char *path;
    int fd;
    cd_buf out;
    cd_buf in;
};

peerd_link *link_open(const char *socket_path, cd_error *err)
{
    peerd_link *link = calloc(1, sizeof *link);
    if (link && (link->fd = peerd_connect(socket_path)) >= 0) {
        link->path = socket_path;
        return link;
    }
    cd_error_set(err, CD_IO, "cannot reach peerd at %s: %s; is it running, with this socket?",
                 socket_path, strerror(errno));
    free(link);
    return NULL;
}

void link_close(peerd_link *link)
{
    if (!link)
        return;
    close(link->fd);
    cd_buf_free(&link->out);
    cd_buf_free(&link->in);
    free(link);
}

size_t link_queue(peerd_link *link, slice command, slice argument)
{
    cd_buf_put(&link->out, command.at, command.len);
    cd_buf_put(&link->out, " ", argument.len > 0);
    cd_buf_put(&link->out, argument.at, argument.len);
    cd_buf_put(&link->out, "\n", 1);
    return link->out.len;
}

static bool receive(peerd_link *link, cd_error *err)
{
    char bytes[READ_BYTES];
    const ssize_t count = read(link->fd, bytes, sizeof bytes);
    if (count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR))
        return CD_FAIL(err, CD_IO, "peerd at %s closed the connection", link->path);
    cd_buf_put(&link->in, bytes, count > 0 ? (size_t)count : 0);
    return !link->in.failed || CD_FAIL_MEMORY(err);
}

static bool handle_replies(peerd_link *link, size_t *replies, reply_handler *handle, void *context,
                           cd_error *err)
{
    slice rest = {(const char *)link->in.data, link->in.len};
    while (rest.len > 0 && slice_has(rest, "\n")) {
        slice reply = slice_until(&rest, '\n');
        if (!slice_is(slice_word(&reply), "ok") || *replies == 0)
            return CD_FAIL(err, CD_INVALID, "%.*s", (int)slice_trim(reply).len,
                           slice_trim(reply).at);
        --*replies;
        if (handle && !handle(context, slice_trim(reply), err))
            return false;
    }
    cd_buf_consume(&link->in, link->in.len - rest.len);
    return true;
}

bool link_exchange(peerd_link *link, size_t replies, reply_handler *handle, void *context,
                   cd_error *err)
{
    if (link->out.failed)
        return CD_FAIL_MEMORY(err);
    while (link->out.len > 0 || replies > 0) {
        struct pollfd ready = {link->fd, link->out.len > 0 ? POLLIN | POLLOUT : POLLIN, 0};
        if (poll(&ready, 1, PATIENCE_MS) == 0)
            return CD_FAIL(err, CD_IO, "peerd at %s has not answered for %d s", link->path,
                           PATIENCE_MS / 1000);
        if (ready.revents & ~POLLOUT &&
            !(receive(link, err) && handle_replies(link, &replies, handle, context, err)))
            return false;
        const ssize_t sent = ready.revents & POLLOUT
                                 ? send(link->fd, link->out.data, link->out.len, MSG_NOSIGNAL)
                                 : 0;
        if (sent > 0)
            cd_buf_consume(&link->out, (size_t)sent);
    }
    return true;
}

bool link_sync(peerd_link *link, cd_error *err)
{
    link_queue(link, slice_of("sync"), slice_of(""));
    return link_exchange(link, 1, NULL, NULL, err);
}

static bool take_json(void *context, slice reply, cd_error *err)
{
    json_t **value = context;
    *value = reply.len == 0 ? json_null() : json_loadb(reply.at, reply.len, JSON_DECODE_ANY, NULL);
    return *value || CD_FAIL(err, CD_CORRUPT, "the reply is not JSON; is that peerd's socket?");
}

json_t *link_ask(const char *socket_path, const char *command, const char *argument, cd_error *err)
{
    if (strpbrk(argument, "\r\n")) {
        cd_error_set(err, CD_INVALID, "\"%s\" has a line break in it", argument);
        return NULL;
    }
    json_t *value = NULL;
    peerd_link *link = link_open(socket_path, err);
    if (link) {
        link_queue(link, slice_of(command), slice_of(argument));
        link_exchange(link, 1, take_json, &value, err);
    }
    link_close(link);
    return value;
}
