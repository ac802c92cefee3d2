/* The socket's commands for purges (doc/internals/socket.md). */
#ifndef PEERD_SOCKET_PURGE_H
#define PEERD_SOCKET_PURGE_H

#include "peerd/socket/session.h"

extern const command purge_commands[];

/* The client has gone. */
void purge_end_session(session *s);

#endif
