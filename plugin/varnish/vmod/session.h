/* Sessions that the VMOD makes, as Varnish's acceptor does for its listeners. */
#ifndef VMOD_SESSION_H
#define VMOD_SESSION_H

#include "plugin/net/ip.h"
#include "plugin/varnish/vmod/peering.h"

/* Those of the session's listener: local.socket and local.endpoint. */
#define SESSION_LISTENER "peerd-vmod"
/* None of varnishd's own has this descriptor: those that it closes get -2. */
enum { SESSION_LISTENER_FD = -1 };

/* Whether it came to the siblings' port: ours, or a -a listener that the VCL has named. */
static inline bool session_is_for_siblings(const struct sess *sp, const peering *self)
{
    const listener_prefix *listener = (const void *)sp->listen_sock;
    return listener->fd == SESSION_LISTENER_FD ||
           (self->has_listener && strcmp(listener->name, self->settings.listener) == 0);
}

/* `fd` is -1 for one with no connection. NULL when out of memory. */
struct sess *session_new(struct worker *wrk, int fd, const socket_address *remote,
                         const socket_address *local);

#endif
