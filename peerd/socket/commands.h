/* The protocol on the unix socket, as doc/socket.md describes it. */
#ifndef PEERD_COMMANDS_H
#define PEERD_COMMANDS_H

#include "peerd/node/batch.h"

/* One client's conversation. */
typedef struct session {
    node *node;
    bool trusted; /* may change things */
    batch events;
    cd_buf replies;

    /* Events get no reply, so their faults wait here for the next `sync`. */
    uint64_t refused_events;
    cd_error first_refusal;
} session;

/* Appends what follows "ok" in the reply, if anything does. */
typedef bool command_handler(session *s, slice argument, cd_error *err);

/*
 * `line` is only the start of one that passed the limit, unless `whole`. After a run of lines, call
 * batch_apply() on the session's events.
 */
void commands_run(session *s, slice line, bool whole);

/* The client has gone. */
void commands_end(session *s);

#endif
