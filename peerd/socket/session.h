/* One client of the socket, as the handlers of commands see it. */
#ifndef PEERD_SOCKET_SESSION_H
#define PEERD_SOCKET_SESSION_H

#include <sys/queue.h>

#include "peerd/drain/service.h"
#include "peerd/node/batch.h"
#include "peerd/purge/service.h"
#include "peerd/why/service.h"

typedef bool reload_handler(void *context, cd_error *err);

/* The parts that commands act on. */
typedef struct socket_services {
    node *node;
    const feeds *feeds;
    const status_sources *status;
    reload_handler *reload;
    void *reload_context;
    lease_service *leases;
    purge_service *purges;
    drain_service *drain;
    why_service *why;
} socket_services;

/* An `acquire` that took a lease, in case its `cancel` is on the way. */
typedef struct recent_grant {
    bool valid;
    uint64_t id;
    cd_key key;
} recent_grant;

enum { RECENT_GRANTS = 64 };

typedef struct session {
    socket_services services;
    bool trusted;      /* may send events and admin commands */
    bool greeted;      /* it is trusted, and has sent `hello` */
    unsigned features; /* that it greeted with */
    proxy_part part;
    batch events;
    cd_buf replies;

    /* Events get no reply, so their errors are kept for the next `sync`. */
    uint64_t refused_events;
    cd_error first_refusal;

    /* Lines that start with @. They are kept apart, since a reply may be half written. */
    cd_buf notices;
    void (*wake)(struct session *self); /* optional: a notice has been added */
    uint64_t id;                        /* of the tagged command that is running */
    LIST_HEAD(, acquisition) acquisitions;
    recent_grant grants[RECENT_GRANTS];
    handover_link handover;      /* all zeros unless it greeted with that feature */
    module_link module;          /* all zeros until a `module` line */
    purge_subscriber subscriber; /* all zeros until it follows purges */
    purge_order order;           /* all that purge-all and purge-order have ordered */
    LIST_HEAD(, awaited_order) awaited_orders;

    /*
     * A command that sets this has its reply dropped, and the session reads no more. When the job
     * ends, `resume` runs the command that gives the real reply. Without `resume`, none does this.
     */
    struct config_job *job;
    void (*resume)(struct session *self, slice command);
} session;

/* `url` may also be key:HEX. */
bool session_take_key(const session *s, slice url, cd_key *key, cd_error *err);
/* Takes such a name, perhaps with a tab and a public URL. Without one, `*url` is the name. */
bool session_take_object(const session *s, slice text, cd_key *key, slice *url, cd_error *err);
/* Appends a space and the siblings joined by commas, or a dash. */
void session_put_siblings(cd_buf *out, const sibling_spec *const *siblings, size_t count,
                          bool with_addresses);
/* Appends a space and the value, which it takes. */
bool session_reply_json(session *s, json_t *value, cd_error *err);
/* It has done what only a proxy does. */
void session_note_proxy(session *s);
/* Moves the notices to the replies. Call it only between commands. */
void session_release_notices(session *s);

typedef enum command_type {
    COMMAND_QUERY,      /* from anyone */
    COMMAND_ADMIN,      /* from trusted clients only */
    COMMAND_EVENT,      /* from trusted clients only, and it gets no reply */
    COMMAND_OPEN_EVENT, /* from anyone, and it gets no reply */
    COMMAND_TAGGED,     /* from anyone. It starts with an ID, and is answered by notices */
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
