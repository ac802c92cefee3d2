/* The socket's commands for draining. */
#ifndef PEERD_SOCKET_DRAIN_H
#define PEERD_SOCKET_DRAIN_H

#include "peerd/socket/session.h"

extern const command drain_commands[];

/* Has the session take part in handovers, or no longer. Repeating a call costs nothing. */
void drain_use_session(session *s, bool used);

#endif
