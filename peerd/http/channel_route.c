/*
 * libmicrohttpd sends the headers and the preamble. The connection then stays suspended, and we
 * write to it ourselves: that takes one system call, where resuming it for each message takes many.
 */
#include "peerd/http/channel_route.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <stdlib.h>

#include "peerd/http/tls.h"
#include "peerd/mesh/channel_format.h"
#include "peerd/mesh/channel_outlet.h"

typedef struct channel_response {
    channel_outlet outlet; /* first, so that each can be cast to the other */
    channel_responses *responses;
    const node *node;
    struct MHD_Connection *connection;
    int fd;
    uv_poll_t poll; /* its `data` is set once it has been opened */
    bool attached;
    bool blocked; /* waiting until the socket is writable */
    bool ended;
    unsigned references; /* libmicrohttpd's and the poll's */
    LIST_ENTRY(channel_response) link;
} channel_response;

static void release(channel_response *r)
{
    r->references--;
    if (r->references == 0)
        free(r);
}

static void on_poll_closed(uv_handle_t *handle)
{
    release(handle->data);
}

static void close_outlet(channel_outlet *outlet)
{
    channel_response *r = (channel_response *)outlet;
    r->attached = false;
    r->ended = true;
    uv_close((uv_handle_t *)&r->poll, on_poll_closed);
    MHD_resume_connection(r->connection);
    r->responses->resumed = true;
}

static void on_ready(uv_poll_t *poll, int status, int events);

static bool write_queue(channel_response *r)
{
    cd_buf *queue = &r->outlet.queue;
    size_t sent = 0;
    ssize_t count = 0;
    while (sent < queue->len && count >= 0) {
        if (tls_is_used(r->connection))
            count = tls_send(r->connection, queue->data + sent, queue->len - sent);
        else
            count = send(r->fd, queue->data + sent, queue->len - sent, MSG_NOSIGNAL);
        sent += count > 0 ? (size_t)count : 0;
    }
    if (count < 0 && errno != EAGAIN && errno != EINTR)
        return false;
    cd_buf_consume(queue, sent);
    const bool blocked = queue->len > 0;
    if (blocked != r->blocked)
        uv_poll_start(&r->poll, UV_READABLE | (blocked ? UV_WRITABLE : 0), on_ready);
    r->blocked = blocked;
    return true;
}

static bool write_outlet(channel_outlet *outlet)
{
    channel_response *r = (channel_response *)outlet;
    if (r->blocked)
        return true;
    return write_queue(r);
}

/* A reader sends nothing after its request, so a readable socket means that it has gone. */
static void on_ready(uv_poll_t *poll, int status, int events)
{
    channel_response *r = poll->data;
    bool ok = status == 0 && !(events & UV_READABLE);
    if (ok)
        ok = write_queue(r);
    if (!ok)
        channel_detach(mesh_channel(r->node->mesh), &r->outlet);
}

static bool take_over(channel_response *r)
{
    r->fd = MHD_get_connection_info(r->connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
    if (uv_poll_init_socket(r->node->loop, &r->poll, r->fd) != 0)
        return false;
    r->poll.data = r;
    r->references++;
    uv_poll_start(&r->poll, UV_READABLE, on_ready);
    setsockopt(r->fd, IPPROTO_TCP, TCP_CORK, &(int){0}, sizeof(int));
    setsockopt(r->fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    MHD_suspend_connection(r->connection);
    r->attached = true;
    channel_attach(mesh_channel(r->node->mesh), &r->outlet);
    return true;
}

/* libmicrohttpd asks for more only once it has written all that it was given. */
static ssize_t on_read(void *context, uint64_t position, char *to, size_t room)
{
    channel_response *r = context;
    if (r->ended || room < CHANNEL_PREAMBLE_BYTES)
        return MHD_CONTENT_READER_END_WITH_ERROR;
    if (position == 0) {
        memcpy(to, CHANNEL_PREAMBLE, CHANNEL_PREAMBLE_BYTES);
        return CHANNEL_PREAMBLE_BYTES;
    }
    if (r->attached)
        return 0;
    if (!take_over(r))
        return MHD_CONTENT_READER_END_WITH_ERROR;
    return 0;
}

static void on_done(void *context)
{
    channel_response *r = context;
    LIST_REMOVE(r, link);
    release(r);
}

enum MHD_Result channel_route_serve(const http_request *request)
{
    const char *id_text = http_argument(request, "node");
    uint64_t id;
    if (!id_text || !slice_to_uint(slice_of(id_text), 16, &id) || id == 0)
        return http_send_text(request, MHD_HTTP_BAD_REQUEST,
                              "give node=ID, where ID is your node's id in hexadecimal");
    channel_response *r = malloc(sizeof *r);
    if (!r)
        return MHD_NO;
    *r = (channel_response){.outlet = {id, write_outlet, close_outlet,
                                       .wants_profile = http_argument(request, "profile") != NULL},
                            .responses = request->channels,
                            .node = request->services.node,
                            .connection = request->connection,
                            .references = 1};
    LIST_INSERT_HEAD(&r->responses->all, r, link);
    struct MHD_Response *response = MHD_create_response_from_callback(
        MHD_SIZE_UNKNOWN, CHANNEL_PREAMBLE_BYTES, on_read, r, on_done);
    if (response)
        MHD_set_response_options(response, MHD_RF_HTTP_1_0_COMPATIBLE_STRICT, MHD_RO_END);
    else
        on_done(r);
    return http_send(request, MHD_HTTP_OK, "application/x-cabdigest-channel", response);
}

void channel_route_end_all(channel_responses *responses)
{
    for (channel_response *r = LIST_FIRST(&responses->all); r; r = LIST_NEXT(r, link)) {
        r->ended = true;
        if (r->attached)
            channel_detach(mesh_channel(r->node->mesh), &r->outlet);
    }
}
