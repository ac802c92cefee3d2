#include "peerd/server.h"

#include <errno.h>
#include <netdb.h>
#include <stdlib.h>
#include <unistd.h>

#include "peerd/readers.h"
#include "peerd/status.h"

struct server {
    node *node;
    readers *readers;
    struct MHD_Daemon *daemon;
    uv_poll_t events; /* of libmicrohttpd's own epoll descriptor */
    uv_timer_t timeout;
};

static enum MHD_Result serve_health(const http_request *request)
{
    return http_send_text(request, MHD_HTTP_OK, "ok");
}

static enum MHD_Result serve_metrics(const http_request *request)
{
    cd_buf body = {0};
    status_write_metrics(request->node, &body);
    return http_send_buf(request, MHD_HTTP_OK, "text/plain; version=0.0.4; charset=utf-8", &body);
}

static const struct {
    const char *path;
    http_handler *handle;
} routes[] = {
    {"/v1/digest", readers_serve_digest}, {"/v1/patch", readers_serve_patch},
    {"/v1/stream", readers_serve_stream}, {"/healthz", serve_health},
    {"/metrics", serve_metrics},
};

/* The types are libmicrohttpd's. */
// NOLINTBEGIN(readability-non-const-parameter)
static enum MHD_Result on_request(void *context, struct MHD_Connection *connection,
                                  const char *path, const char *method, const char *version,
                                  const char *upload, size_t *upload_len, void **progress)
// NOLINTEND(readability-non-const-parameter)
{
    (void)version, (void)upload;
    server *s = context;
    const http_request request = {s->node, s->readers, connection};
    if (strcmp(method, MHD_HTTP_METHOD_GET) != 0 && strcmp(method, MHD_HTTP_METHOD_HEAD) != 0)
        return http_send_text(&request, MHD_HTTP_METHOD_NOT_ALLOWED, "only GET and HEAD");
    if (!*progress) { /* answering on this first call would cost the client its keep-alive */
        *progress = s;
        return MHD_YES;
    }
    if (*upload_len > 0)
        return MHD_NO;
    for (size_t i = 0; i < COUNT_OF(routes); i++)
        if (strcmp(path, routes[i].path) == 0)
            return routes[i].handle(&request);
    return http_send_text(&request, MHD_HTTP_NOT_FOUND, "no such route; the digest is /v1/digest");
}

static void on_timeout(uv_timer_t *timeout);

static void run(server *s)
{
    MHD_run(s->daemon);
    MHD_UNSIGNED_LONG_LONG wait_ms;
    if (MHD_get_timeout(s->daemon, &wait_ms) == MHD_YES)
        uv_timer_start(&s->timeout, on_timeout, wait_ms ? wait_ms : 1, 0); /* 0 would starve I/O */
    else
        uv_timer_stop(&s->timeout);
}

static void on_timeout(uv_timer_t *timeout)
{
    run(timeout->data);
}

static void on_events(uv_poll_t *events, int status, int ready)
{
    (void)status, (void)ready;
    run(events->data);
}

void server_wake_readers(server *s)
{
    if (readers_wake(s->readers))
        run(s); /* resuming a connection wakes nothing by itself */
}

/* We bind it ourselves, to be able to say why that failed. */
static int listen_on(const endpoint *where, cd_error *err)
{
    char port[8];
    snprintf(port, sizeof port, "%u", where->port);
    struct addrinfo *found;
    const int status =
        getaddrinfo(where->host, port, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);
    if (status != 0) {
        cd_error_set(err, CD_IO, "cannot listen on %s: %s", endpoint_text(where).text,
                     gai_strerror(status));
        return -1;
    }
    const int on = 1;
    int fd = socket(found->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
        bind(fd, found->ai_addr, found->ai_addrlen) != 0 || listen(fd, SOMAXCONN) != 0) {
        cd_error_set(err, CD_IO, "cannot listen on %s: %s", endpoint_text(where).text,
                     strerror(errno));
        if (fd >= 0)
            close(fd);
        fd = -1;
    }
    freeaddrinfo(found);
    return fd;
}

static bool start_daemon(server *s, cd_error *err)
{
    const config *c = &s->node->config;
    const int fd = listen_on(&c->listen, err);
    if (fd < 0)
        return false;
    s->daemon = MHD_start_daemon(
        MHD_USE_EPOLL | MHD_ALLOW_SUSPEND_RESUME, 0, NULL, NULL, on_request, s,
        MHD_OPTION_LISTEN_SOCKET, fd, MHD_OPTION_CONNECTION_LIMIT, (unsigned)c->max_connections,
        MHD_OPTION_CONNECTION_TIMEOUT, (unsigned)c->idle_timeout_s, MHD_OPTION_END);
    return s->daemon || CD_FAIL(err, CD_IO, "cannot start the HTTP server");
}

server *server_start(node *n, cd_error *err)
{
    server *s = calloc(1, sizeof *s);
    if (!s || !(s->readers = readers_new(n))) {
        free(s);
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    s->node = n;
    if (!start_daemon(s, err)) {
        readers_free(s->readers);
        free(s);
        return NULL;
    }
    s->events.data = s->timeout.data = s;
    uv_timer_init(&n->loop, &s->timeout);
    uv_poll_init(&n->loop, &s->events,
                 MHD_get_daemon_info(s->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd);
    uv_poll_start(&s->events, UV_READABLE, on_events);
    return s;
}

static void on_timeout_closed(uv_handle_t *handle)
{
    free(handle->data);
}

static void on_events_closed(uv_handle_t *handle)
{
    uv_close((uv_handle_t *)&((server *)handle->data)->timeout, on_timeout_closed);
}

void server_stop(server *s)
{
    if (!s)
        return;
    uv_timer_stop(&s->timeout);
    uv_close((uv_handle_t *)&s->events, on_events_closed);
    readers_wake(s->readers); /* libmicrohttpd will not stop with a connection suspended */
    MHD_stop_daemon(s->daemon);
    readers_free(s->readers);
}
