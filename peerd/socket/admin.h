/* The socket's commands for operators. */
#ifndef PEERD_ADMIN_H
#define PEERD_ADMIN_H

#include "peerd/socket/session.h"

extern const command admin_commands[];

/* For a session that is ending. Its job, if it has one, runs on and is thrown away. */
void admin_abandon_job(session *s);

#endif
