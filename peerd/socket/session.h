/* One client of the socket, as the handlers of commands see it. */
#ifndef PEERD_SOCKET_SESSION_H
#define PEERD_SOCKET_SESSION_H

#include "peerd/node/batch.h"
#include "peerd/status/status.h"

typedef bool reload_handler(void *context, cd_error *err);

/* The parts that commands act on. */
typedef struct socket_services {
    node *node;
    const feeds *feeds;
    const status_sources *status;
    reload_handler *reload;
    void *reload_context;
} socket_services;

typedef struct session {
    socket_services services;
    bool trusted; /* may send events and admin commands */
    batch events;
    cd_buf replies;

    /* Events get no reply, so their errors are kept for the next `sync`. */
    uint64_t refused_events;
    cd_error first_refusal;
} session;

typedef enum command_type {
    COMMAND_QUERY, /* from anyone */
    COMMAND_ADMIN, /* from trusted clients only */
    COMMAND_EVENT, /* from trusted clients only, and it gets no reply */
} command_type;

/* A table of commands ends with an entry that has no name. commands.c lists the tables. */
typedef struct command {
    const char *name;
    /* Appends what follows "ok" in the reply, if anything does. */
    bool (*run)(session *s, slice argument, cd_error *err);
    command_type type;
    bool batched; /* it only adds to `events`, so earlier events need not be applied first */
} command;

#endif
