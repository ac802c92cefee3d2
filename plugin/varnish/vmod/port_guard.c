#include "plugin/varnish/vmod/port_guard.h"

#include <dirent.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "plugin/net/ip.h"
#include "plugin/varnish/vmod/module.h"

/* Varnish tells no module that another VCL has become the active one. */
static const vtim_dur poll_s = 0.005;

typedef enum port_state { PORT_UNKNOWN, PORT_OPEN, PORT_CLOSED } port_state;

static struct {
    pthread_t thread;
    atomic_bool stopping;
    char *listener; /* NULL while no thread runs */
    const struct vcl *last_seen;
    port_state state;
} guard;

/* By its source, so that every build of the module that is loaded comes to the same result. */
static bool is_peered(const struct vcl *vcl)
{
    const struct VCL_conf *conf = conf_of(vcl);
    for (int i = 0; conf && i < (int)conf->nsrc; i++)
        if (strstr(conf->srcbody[i], "peerd.configure("))
            return true;
    return false;
}

/* The port is 0 if the descriptor is not TCP's. */
static uint16_t local_address(int fd, ip_address *ip)
{
    socket_address address = {.len = sizeof address.v6};
    if (getsockname(fd, &address.any, &address.len) != 0 ||
        (address.any.sa_family != AF_INET && address.any.sa_family != AF_INET6))
        return 0;
    *ip = ip_from_socket(&address.any);
    return ntohs(address.any.sa_family == AF_INET ? address.v4.sin_port : address.v6.sin6_port);
}

static bool was_accepted_by(int fd, int listener)
{
    ip_address own = {0};
    ip_address listening = {0};
    socket_address peer = {.len = sizeof peer.v6};
    const uint16_t port = local_address(fd, &own);
    return port != 0 && port == local_address(listener, &listening) &&
           (ip_is_wildcard(&listening) || ip_equal(&own, &listening)) &&
           getpeername(fd, &peer.any, &peer.len) == 0;
}

/* Each is tested through a duplicate, since Varnish may reuse its number at any time. */
static void cut_connections(int listener)
{
    DIR *open_files = opendir("/proc/self/fd");
    for (const struct dirent *file; open_files && (file = readdir(open_files));) {
        const int number = (int)strtol(file->d_name, NULL, 10);
        const int fd = was_accepted_by(number, listener) ? fcntl(number, F_DUPFD_CLOEXEC, 0) : -1;
        if (fd < 0)
            continue;
        if (was_accepted_by(fd, listener))
            shutdown(fd, SHUT_RDWR);
        close(fd);
    }
    if (open_files)
        closedir(open_files);
}

/*
 * The kernel ignores a connection that is not signed (RFC 2385) with the listener's key, and nobody
 * has ours. Varnish would slow all of its listeners if accept() failed on one, and newer kernels
 * let only root attach a filter.
 */
static bool require_signature(int listener, bool required)
{
    struct tcp_md5sig key = {.tcpm_flags = TCP_MD5SIG_FLAG_PREFIX};
    int family = AF_UNSPEC;
    getsockopt(listener, SOL_SOCKET, SO_DOMAIN, &family, &(socklen_t){sizeof family});
    key.tcpm_addr.ss_family = (sa_family_t)family;
    const uint64_t secret[] = {random_seed(), random_seed()};
    memcpy(key.tcpm_key, secret, sizeof secret);
    key.tcpm_keylen = required ? sizeof secret : 0;
    return setsockopt(listener, IPPROTO_TCP, TCP_MD5SIG_EXT, &key, sizeof key) == 0;
}

static void close_port(int listener)
{
    if (!require_signature(listener, true))
        log_message("cannot close the siblings' port: ", VAS_errtxt(errno));
    cut_connections(listener);
}

static void set_state(port_state state)
{
    if (state == guard.state)
        return;
    for (const listener_prefix *l = first_listener(); l; l = l->next) {
        if (strcmp(l->name, guard.listener) != 0)
            continue;
        if (state == PORT_CLOSED)
            close_port(l->fd);
        else
            require_signature(l->fd, false);
    }
    if (state == PORT_CLOSED && guard.state == PORT_OPEN)
        log_message("the siblings' port is closed: ", "the active VCL does not include peerd.vcl");
    guard.state = state;
}

static void follow_active_vcl(void)
{
    struct vcl *active = NULL;
    if (!vcl_active) /* Varnish is starting, and takes no connection yet */
        return;
    VCL_Refresh(&active);
    if (active != guard.last_seen || guard.state == PORT_UNKNOWN)
        set_state(is_peered(active) ? PORT_OPEN : PORT_CLOSED);
    guard.last_seen = active;
    VCL_Rel(&active);
}

static void *run(void *unused)
{
    pthread_setname_np(pthread_self(), "peerd-guard");
    while (!guard.stopping) {
        VTIM_sleep(poll_s);
        follow_active_vcl();
    }
    return unused;
}

bool port_guard_start(const char *listener)
{
    if (guard.listener && strcmp(guard.listener, listener) == 0)
        return true;
    port_guard_stop();
    if (!listener_named(listener))
        return true;
    guard.listener = strdup(listener);
    if (!guard.listener)
        return false;
    guard.stopping = false;
    guard.state = PORT_UNKNOWN;
    follow_active_vcl();
    if (pthread_create(&guard.thread, NULL, run, NULL) == 0)
        return true;
    free(guard.listener);
    guard.listener = NULL;
    return false;
}

void port_guard_stop(void)
{
    if (!guard.listener)
        return;
    guard.stopping = true;
    pthread_join(guard.thread, NULL);
    follow_active_vcl();
    free(guard.listener);
    guard.listener = NULL;
}
