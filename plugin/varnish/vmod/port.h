/*
 * The siblings' port. It is open only while the active VCL asks for it, so no other VCL ever serves
 * it, and it takes no restart. A thread accepts the connections, and gives each to Varnish as a
 * session once its first request is there. The VCL closes one that it does not admit.
 */
#ifndef VMOD_PORT_H
#define VMOD_PORT_H

#include <stdbool.h>

/* Only one thread may call these two. Starting it again does nothing. */
bool port_start(void);
void port_stop(void);

#endif
