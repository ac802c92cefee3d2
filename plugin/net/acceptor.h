/* Accepts connections on a listening socket, and waits while the process is out of descriptors. */
#ifndef PLUGIN_NET_ACCEPTOR_H
#define PLUGIN_NET_ACCEPTOR_H

#include <uv.h>

typedef struct acceptor acceptor;

/* Takes `fd`, which is non-blocking. */
typedef void accept_handler(void *context, int fd);

/* Takes the listening socket, unless it fails for lack of memory. `name` is copied, for the log. */
acceptor *acceptor_start(uv_loop_t *loop, int fd, const char *name, accept_handler *handle,
                         void *context);
/* Accepts NULL. */
void acceptor_stop(acceptor *a);

#endif
