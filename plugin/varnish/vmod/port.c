#include "plugin/varnish/vmod/port.h"

#include <netinet/tcp.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "plugin/varnish/vmod/compat_request.h"
#include "plugin/varnish/vmod/peering.h"
#include "plugin/varnish/vmod/session.h"

/* A connection past MAX_WAITING takes the place of the one that has been silent longest. */
enum { MAX_WAITING = 256, LISTENER = MAX_WAITING, MAX_HEAD_BYTES = 32 << 10, EVENTS = 64 };

/* Varnish tells no module that another VCL has become the active one. */
enum { POLL_MS = 50, POLL_WHILE_OPEN_MS = 250 }; /* each connection is checked too */

static const vtim_dur head_timeout_s = 5;

typedef struct waiting {
    int fd;
    vtim_mono deadline; /* 0 if the slot is free */
} waiting;

typedef struct port {
    pthread_t thread;
    atomic_bool stopping;
    int epoll;
    int listener; /* -1 while it is closed */
    socket_address address;
    int last_error;
    waiting slots[MAX_WAITING];
    char head[MAX_HEAD_BYTES];
} port;

static port *running;
static atomic_uint queued_tasks; /* the module must stay loaded for them */

typedef struct connection {
    struct pool_task task;
    int fd;
} connection;

static bool has_port(const peering *active)
{
    return active && active->settings.port.len > 0;
}

static void set_options(int fd)
{
    const struct timeval send_timeout = VTIM_timeval(cache_param->idle_send_timeout);
    const struct timeval receive_timeout = VTIM_timeval(cache_param->timeout_idle);
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &send_timeout, sizeof send_timeout);
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &receive_timeout, sizeof receive_timeout);
    setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
}

/* An IPv4 client of a dual-stack socket must match the IPv4 entries of an ACL. */
static bool read_address(int fd, bool is_remote, socket_address *address)
{
    *address = (socket_address){.len = sizeof address->v6};
    if ((is_remote ? getpeername(fd, &address->any, &address->len)
                   : getsockname(fd, &address->any, &address->len)) != 0)
        return false;
    const ip_address ip = ip_from_socket(&address->any);
    if (address->any.sa_family == AF_INET6 && ip_is_v4(&ip))
        *address = ip_to_socket(&ip, ntohs(address->v6.sin6_port));
    return true;
}

/* The worker goes on to run the request, with the VCL that it has just been found to have. */
static void start_session(struct worker *wrk, void *self)
{
    const int fd = ((const connection *)self)->fd;
    free(self);
    socket_address remote;
    socket_address local;
    struct sess *sp = NULL;
    set_options(fd);
    if (read_address(fd, true, &remote) && read_address(fd, false, &local) &&
        has_port(peering_of_active_vcl(&wrk->wpriv->vcl)))
        sp = session_new(wrk, fd, &remote, &local);
    if (sp) {
        struct req *req = new_request(sp);
        req->htc->rfd = &sp->fd;
        SES_SetTransport(wrk, sp, req, &HTTP1_transport);
    } else {
        close(fd);
    }
    queued_tasks--;
}

static void give_to_varnish(int fd)
{
    connection *c = malloc(sizeof *c);
    queued_tasks++;
    if (c) {
        *c = (connection){.task = {.func = start_session, .priv = c}, .fd = fd};
        if (Pool_Task_Any(&c->task, TASK_QUEUE_REQ) == 0)
            return;
    }
    queued_tasks--;
    free(c);
    close(fd);
}

static void drop(waiting *slot)
{
    if (slot->deadline > 0)
        close(slot->fd);
    slot->deadline = 0;
}

/* HTTP/2 would keep the connection after the VCL has refused a request. */
static bool is_http1(slice head)
{
    if (head.at[0] < 'A' || head.at[0] > 'Z' || slice_starts(head, "PRI "))
        return false;
    while (head.len > 0) {
        slice line = slice_until(&head, '\n');
        if (slice_is_anycase(slice_until(&line, ':'), "upgrade"))
            return false;
    }
    return true;
}

static void examine(port *p, waiting *slot, bool has_hung_up)
{
    if (slot->deadline == 0)
        return;
    const ssize_t len = recv(slot->fd, p->head, sizeof p->head, MSG_PEEK | MSG_DONTWAIT);
    const slice head = {p->head, len > 0 ? (size_t)len : 0};
    const bool is_whole = slice_has(head, "\n\r\n") || slice_has(head, "\n\n");
    if (is_whole && is_http1(head)) {
        epoll_ctl(p->epoll, EPOLL_CTL_DEL, slot->fd, NULL);
        slot->deadline = 0;
        give_to_varnish(slot->fd);
    } else if (is_whole || head.len == sizeof p->head || (has_hung_up && len >= 0)) {
        drop(slot);
    }
}

static void accept_one(port *p)
{
    const int fd = accept4(p->listener, NULL, NULL, SOCK_CLOEXEC);
    if (fd < 0) {
        if (errno == EMFILE || errno == ENFILE) /* the listener stays readable */
            VTIM_sleep(1e-3 * POLL_MS);
        return;
    }
    uint32_t oldest = 0;
    for (uint32_t i = 1; i < MAX_WAITING && p->slots[oldest].deadline > 0; i++)
        if (p->slots[i].deadline < p->slots[oldest].deadline)
            oldest = i;
    waiting *slot = &p->slots[oldest];
    drop(slot);
    *slot = (waiting){fd, VTIM_mono() + head_timeout_s};
    struct epoll_event wanted = {.events = EPOLLIN | EPOLLRDHUP | EPOLLET, .data.u32 = oldest};
    if (epoll_ctl(p->epoll, EPOLL_CTL_ADD, fd, &wanted) != 0)
        drop(slot);
}

static void close_listener(port *p)
{
    if (p->listener >= 0)
        close(p->listener);
    p->listener = -1;
}

static bool bind_listener(const port *p)
{
    struct epoll_event wanted = {.events = EPOLLIN, .data.u32 = LISTENER};
    setsockopt(p->listener, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    if (p->address.any.sa_family == AF_INET6)
        setsockopt(p->listener, IPPROTO_IPV6, IPV6_V6ONLY, &(int){0}, sizeof(int));
    return bind(p->listener, &p->address.any, p->address.len) == 0 &&
           listen(p->listener, SOMAXCONN) == 0 &&
           epoll_ctl(p->epoll, EPOLL_CTL_ADD, p->listener, &wanted) == 0;
}

/* The port may still be that of an older build of the module, or a -a listener of varnishd's. */
static void open_listener(port *p)
{
    p->listener = socket(p->address.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    const int error = p->listener >= 0 && bind_listener(p) ? 0 : errno;
    if (error)
        close_listener(p);
    if (error && error != p->last_error)
        log_message("cannot listen at varnish-listen, and will keep trying: ", VAS_errtxt(error));
    p->last_error = error;
}

/* Vinyl Cache then waits for its workers to fall idle, which siblings must not prevent. */
static bool is_varnish_stopping(void)
{
    return first_listener()->fd < 0;
}

static void follow_active_vcl(port *p)
{
    struct vcl *vcl = NULL;
    const peering *active = peering_of_active_vcl(&vcl);
    const socket_address wanted =
        active && !is_varnish_stopping() ? active->settings.port : (socket_address){0};
    feed_set_vcl_id(active ? active->vcl_id : 0);
    if (vcl)
        VCL_Rel(&vcl);
    if (wanted.len != p->address.len || memcmp(&wanted.any, &p->address.any, wanted.len) != 0)
        close_listener(p);
    p->address = wanted;
    if (p->listener < 0 && wanted.len > 0)
        open_listener(p);
}

static void drop_waiting(port *p, vtim_mono due_by)
{
    for (size_t i = 0; i < MAX_WAITING; i++)
        if (p->slots[i].deadline <= due_by)
            drop(&p->slots[i]);
}

static int poll_ms(const port *p)
{
    return p->listener >= 0 ? POLL_WHILE_OPEN_MS : POLL_MS;
}

static void *run(void *self)
{
    port *p = self;
    pthread_setname_np(pthread_self(), "peerd-port");
    vtim_mono check_at = 0;
    while (!p->stopping) {
        if (VTIM_mono() >= check_at) {
            follow_active_vcl(p);
            drop_waiting(p, VTIM_mono());
            check_at = VTIM_mono() + 1e-3 * poll_ms(p);
        }
        struct epoll_event events[EVENTS];
        const int count = epoll_wait(p->epoll, events, EVENTS, poll_ms(p));
        bool may_accept = false; /* last, since that may give a slot to another connection */
        for (int i = 0; i < count; i++) {
            if (events[i].data.u32 == LISTENER)
                may_accept = true;
            else
                examine(p, &p->slots[events[i].data.u32], events[i].events & ~(uint32_t)EPOLLIN);
        }
        if (may_accept)
            accept_one(p);
    }
    close_listener(p);
    drop_waiting(p, INFINITY);
    return NULL;
}

bool port_start(void)
{
    if (running)
        return true;
    port *p = calloc(1, sizeof *p);
    if (!p)
        return false;
    p->listener = -1;
    p->epoll = epoll_create1(EPOLL_CLOEXEC);
    if (p->epoll >= 0 && pthread_create(&p->thread, NULL, run, p) == 0) {
        running = p;
        return true;
    }
    if (p->epoll >= 0)
        close(p->epoll);
    free(p);
    return false;
}

void port_stop(void)
{
    if (!running)
        return;
    running->stopping = true;
    pthread_join(running->thread, NULL);
    while (queued_tasks > 0)
        VTIM_sleep(0.001);
    close(running->epoll);
    free(running);
    running = NULL;
}
