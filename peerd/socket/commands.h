/* The protocol on the unix socket, as doc/internals/socket.md describes it. */
#ifndef PEERD_COMMANDS_H
#define PEERD_COMMANDS_H

#include "peerd/socket/session.h"

/*
 * Runs one line. If `whole` is false, the line was too long and this is only its start. After a
 * run of lines, call batch_apply() on the session's events.
 */
void commands_run(session *s, slice line, bool whole);

/* The client has gone. */
void commands_end(session *s);

#endif
