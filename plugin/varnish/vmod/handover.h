/*
 * A drain: the thread that lists this Varnish's objects for its peerd, and takes over those of a
 * sibling that is leaving.
 */
#ifndef VMOD_HANDOVER_H
#define VMOD_HANDOVER_H

#include <stdbool.h>

/* Starts the thread, or moves it to this socket. Only one thread may call these two. */
bool handover_start(const char *socket_path);
void handover_stop(void);

#endif
