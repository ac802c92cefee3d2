/* One port: a daemon of libmicrohttpd, driven by our loop. */
#ifndef PEERD_HTTP_LISTENER_H
#define PEERD_HTTP_LISTENER_H

#include <microhttpd.h>

#include "peerd/http/tls.h"

typedef struct listener listener;

/* `tls` may be NULL, and must otherwise outlive the listener. */
listener *listener_start(uv_loop_t *loop, const config *c, const endpoint *where,
                         const tls_files *tls, MHD_AccessHandlerCallback handle, void *context,
                         cd_error *err);
/* Closes the connections, of which none may be suspended. The port stays open. */
bool listener_renew(listener *l, const tls_files *tls, cd_error *err);
/* No connection may be suspended. Both accept NULL. */
void listener_stop(listener *l);
/* Call it after resuming a connection, which wakes nothing by itself. */
void listener_run(listener *l);

ip_address listener_address(const listener *l);

/* Whether this connection is past max-connections. A few such are accepted, to get a 503. */
bool connection_is_surplus(struct MHD_Connection *connection, const config *c);

#endif
