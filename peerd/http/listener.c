#include "peerd/http/listener.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "plugin/net/acceptor.h"

enum { SURPLUS_CONNECTIONS = 64, CONNECTION_BYTES = 128 << 10 };

/* libmicrohttpd takes its certificates only as it starts, so new ones need a new instance. */
typedef struct instance {
    struct MHD_Daemon *daemon;
    uv_poll_t events; /* of libmicrohttpd's own epoll descriptor */
    uv_timer_t timeout;
} instance;

struct listener {
    uv_loop_t *loop;
    const config *config;
    MHD_AccessHandlerCallback handle;
    void *context;
    ip_address address;
    acceptor *acceptor;
    instance *instance;
};

static void run(instance *in);

static void on_timeout(uv_timer_t *timeout)
{
    run(timeout->data);
}

static void on_events(uv_poll_t *events, int status, int ready)
{
    (void)status, (void)ready;
    run(events->data);
}

static void run(instance *in)
{
    MHD_run(in->daemon);
    MHD_UNSIGNED_LONG_LONG wait_ms;
    if (MHD_get_timeout(in->daemon, &wait_ms) == MHD_YES)
        uv_timer_start(&in->timeout, on_timeout, wait_ms ? wait_ms : 1, 0); /* 0 would starve I/O */
    else
        uv_timer_stop(&in->timeout);
}

void listener_run(listener *l)
{
    if (l)
        run(l->instance);
}

static void on_connection(void *context, int fd)
{
    const listener *l = context;
    socket_address client = {.len = sizeof client.v6};
    if (getpeername(fd, &client.any, &client.len) != 0) {
        close(fd);
        return;
    }
    MHD_add_connection(l->instance->daemon, fd, &client.any, client.len); /* closes it on failure */
    run(l->instance);
}

/* We bind it ourselves, to be able to say why that failed. */
static int listen_on(const endpoint *where, ip_address *ip, cd_error *err)
{
    if (!endpoint_resolve(where, ip, err))
        return -1;
    const socket_address address = ip_to_socket(ip, where->port);
    const int on = 1;
    const int fd = socket(address.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    int status = fd < 0 ? -1 : 0;
    if (status == 0)
        status = setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    if (status == 0)
        status = bind(fd, &address.any, address.len);
    if (status == 0)
        status = listen(fd, SOMAXCONN);
    if (status == 0)
        return fd;
    cd_error_set(err, CD_IO, "cannot listen on %s: %s", endpoint_text(where).text, strerror(errno));
    if (fd >= 0)
        close(fd);
    return -1;
}

static struct MHD_Daemon *start_daemon(const listener *l, const tls_files *tls)
{
    const config *c = l->config;
    static char priorities[] = "NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2";
    struct MHD_OptionItem options[8] = {
        {MHD_OPTION_CONNECTION_LIMIT, (intptr_t)c->max_connections + SURPLUS_CONNECTIONS},
        {MHD_OPTION_CONNECTION_TIMEOUT, (intptr_t)c->idle_timeout_s},
        {MHD_OPTION_CONNECTION_MEMORY_LIMIT, CONNECTION_BYTES},
    };
    if (tls) {
        options[3] = (struct MHD_OptionItem){MHD_OPTION_HTTPS_PRIORITIES, 0, priorities};
        options[4] = (struct MHD_OptionItem){MHD_OPTION_HTTPS_MEM_CERT, 0, tls->cert.data};
        options[5] = (struct MHD_OptionItem){MHD_OPTION_HTTPS_MEM_KEY, 0, tls->key.data};
    }
    if (tls && tls->ca.len > 0)
        options[6] = (struct MHD_OptionItem){MHD_OPTION_HTTPS_MEM_TRUST, 0, tls->ca.data};
    const unsigned flags = MHD_USE_EPOLL | MHD_USE_NO_LISTEN_SOCKET | MHD_ALLOW_SUSPEND_RESUME |
                           (tls ? MHD_USE_TLS : 0);
    return MHD_start_daemon(flags, 0, NULL, NULL, l->handle, l->context, MHD_OPTION_ARRAY, options,
                            MHD_OPTION_END);
}

static instance *start_instance(const listener *l, const tls_files *tls)
{
    instance *in = calloc(1, sizeof *in);
    if (in)
        in->daemon = start_daemon(l, tls);
    if (!in || !in->daemon) {
        free(in);
        return NULL;
    }
    in->events.data = in->timeout.data = in;
    uv_timer_init(l->loop, &in->timeout);
    uv_poll_init(l->loop, &in->events,
                 MHD_get_daemon_info(in->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd);
    uv_poll_start(&in->events, UV_READABLE, on_events);
    return in;
}

static void on_timeout_closed(uv_handle_t *handle)
{
    free(handle->data);
}

static void on_events_closed(uv_handle_t *handle)
{
    uv_close((uv_handle_t *)&((instance *)handle->data)->timeout, on_timeout_closed);
}

static void stop_instance(instance *in)
{
    uv_timer_stop(&in->timeout);
    uv_close((uv_handle_t *)&in->events, on_events_closed);
    MHD_stop_daemon(in->daemon);
}

listener *listener_start(uv_loop_t *loop, const config *c, const endpoint *where,
                         const tls_files *tls, MHD_AccessHandlerCallback handle, void *context,
                         cd_error *err)
{
    ip_address address;
    const int fd = listen_on(where, &address, err);
    if (fd < 0)
        return NULL;
    listener *l = malloc(sizeof *l);
    if (l) {
        *l = (listener){loop, c, handle, context, address};
        l->instance = start_instance(l, tls);
    }
    if (l && l->instance)
        l->acceptor = acceptor_start(loop, fd, endpoint_text(where).text, on_connection, l);
    if (l && l->acceptor)
        return l;
    cd_error_set(err, CD_IO, "cannot start the HTTP server on %s", endpoint_text(where).text);
    close(fd);
    listener_stop(l);
    return NULL;
}

bool listener_renew(listener *l, const tls_files *tls, cd_error *err)
{
    instance *fresh = start_instance(l, tls);
    if (!fresh)
        return CD_FAIL(err, CD_IO, "cannot start the HTTP server with the new certificates");
    stop_instance(l->instance);
    l->instance = fresh;
    return true;
}

void listener_stop(listener *l)
{
    if (!l)
        return;
    acceptor_stop(l->acceptor);
    if (l->instance)
        stop_instance(l->instance);
    free(l);
}

ip_address listener_address(const listener *l)
{
    return l->address;
}

bool connection_is_surplus(struct MHD_Connection *connection, const config *c)
{
    struct MHD_Daemon *daemon =
        MHD_get_connection_info(connection, MHD_CONNECTION_INFO_DAEMON)->daemon;
    return MHD_get_daemon_info(daemon, MHD_DAEMON_INFO_CURRENT_CONNECTIONS)->num_connections >
           c->max_connections;
}
