/* Sessions that the VMOD makes, as Varnish's acceptor does for its listeners. */
#ifndef VMOD_SESSION_H
#define VMOD_SESSION_H

#include "plugin/net/ip.h"
#include "plugin/varnish/vmod/module.h"

/* Those of the session's listener: local.socket and local.endpoint. */
#define SESSION_LISTENER "peerd-vmod"

/* `fd` is -1 for one with no connection. NULL when out of memory. */
struct sess *session_new(struct worker *wrk, int fd, const socket_address *remote,
                         const socket_address *local);

#endif
