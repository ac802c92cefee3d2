#include "peerd/http/listener.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

enum { SURPLUS_CONNECTIONS = 64, CONNECTION_BYTES = 128 << 10 };

struct listener {
    struct MHD_Daemon *daemon;
    ip_address address;
    uv_poll_t events; /* of libmicrohttpd's own epoll descriptor */
    uv_timer_t timeout;
};

static void on_timeout(uv_timer_t *timeout)
{
    listener_run(timeout->data);
}

static void on_events(uv_poll_t *events, int status, int ready)
{
    (void)status, (void)ready;
    listener_run(events->data);
}

void listener_run(listener *l)
{
    if (!l)
        return;
    MHD_run(l->daemon);
    MHD_UNSIGNED_LONG_LONG wait_ms;
    if (MHD_get_timeout(l->daemon, &wait_ms) == MHD_YES)
        uv_timer_start(&l->timeout, on_timeout, wait_ms ? wait_ms : 1, 0); /* 0 would starve I/O */
    else
        uv_timer_stop(&l->timeout);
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

static struct MHD_Daemon *start_daemon(const config *c, int fd, const tls_files *tls,
                                       MHD_AccessHandlerCallback handle, void *context)
{
    static char priorities[] = "NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2";
    struct MHD_OptionItem options[9] = {
        {MHD_OPTION_LISTEN_SOCKET, fd},
        {MHD_OPTION_CONNECTION_LIMIT, (intptr_t)c->max_connections + SURPLUS_CONNECTIONS},
        {MHD_OPTION_CONNECTION_TIMEOUT, (intptr_t)c->idle_timeout_s},
        {MHD_OPTION_CONNECTION_MEMORY_LIMIT, CONNECTION_BYTES},
    };
    if (tls) {
        options[4] = (struct MHD_OptionItem){MHD_OPTION_HTTPS_PRIORITIES, 0, priorities};
        options[5] = (struct MHD_OptionItem){MHD_OPTION_HTTPS_MEM_CERT, 0, tls->cert.data};
        options[6] = (struct MHD_OptionItem){MHD_OPTION_HTTPS_MEM_KEY, 0, tls->key.data};
    }
    if (tls && tls->ca.len > 0)
        options[7] = (struct MHD_OptionItem){MHD_OPTION_HTTPS_MEM_TRUST, 0, tls->ca.data};
    const unsigned flags = MHD_USE_EPOLL | MHD_ALLOW_SUSPEND_RESUME | (tls ? MHD_USE_TLS : 0);
    return MHD_start_daemon(flags, 0, NULL, NULL, handle, context, MHD_OPTION_ARRAY, options,
                            MHD_OPTION_END);
}

listener *listener_start(uv_loop_t *loop, const config *c, const endpoint *where,
                         const tls_files *tls, MHD_AccessHandlerCallback handle, void *context,
                         cd_error *err)
{
    ip_address address;
    const int fd = listen_on(where, &address, err);
    if (fd < 0)
        return NULL;
    listener *l = calloc(1, sizeof *l);
    if (l)
        l->daemon = start_daemon(c, fd, tls, handle, context);
    if (!l || !l->daemon) {
        cd_error_set(err, CD_IO, "cannot start the HTTP server on %s", endpoint_text(where).text);
        free(l);
        return NULL;
    }
    l->address = address;
    l->events.data = l->timeout.data = l;
    uv_timer_init(loop, &l->timeout);
    uv_poll_init(loop, &l->events,
                 MHD_get_daemon_info(l->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd);
    uv_poll_start(&l->events, UV_READABLE, on_events);
    return l;
}

static void on_timeout_closed(uv_handle_t *handle)
{
    free(handle->data);
}

static void on_events_closed(uv_handle_t *handle)
{
    uv_close((uv_handle_t *)&((listener *)handle->data)->timeout, on_timeout_closed);
}

void listener_stop(listener *l)
{
    if (!l)
        return;
    uv_timer_stop(&l->timeout);
    uv_close((uv_handle_t *)&l->events, on_events_closed);
    MHD_stop_daemon(l->daemon);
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
