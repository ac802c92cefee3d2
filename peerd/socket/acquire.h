/* The socket's commands for leases, and the replies that come out of order. */
#ifndef PEERD_SOCKET_ACQUIRE_H
#define PEERD_SOCKET_ACQUIRE_H

#include "peerd/socket/session.h"

extern const command lease_commands[];

/* Cancels the session's waits. Its leases remain, since another connection may report on them. */
void acquire_cancel_all(session *s);

#endif
