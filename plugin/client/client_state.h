/* What the files of the client share. */
#ifndef PLUGIN_CLIENT_CLIENT_STATE_H
#define PLUGIN_CLIENT_CLIENT_STATE_H

#include <sys/queue.h>
#include <sys/un.h>

#include "plugin/client/connection.h"
#include "plugin/client/peerd_client.h"

typedef TAILQ_HEAD(request_list, request) request_list;

struct peerd_client {
    peerd_connection connection;
    uint64_t connections; /* made so far */
    bool awaiting_reply;  /* there is never more than one lookup or sync in flight */
    bool lookup_timed_out;
    bool needs_resync;
    bool lacks_leases; /* the peerd of this connection is too old for them */

    /* Each command that expects a reply gets the next number. An acquire's ID is its first. */
    uint64_t last_order;
    uint64_t query_order;

    /* requests.c */
    request_list pending; /* in the order of their commands */
    request_list answered;
    size_t request_count;

    char path[sizeof((struct sockaddr_un *)0)->sun_path];
    char error[512];
};

/* Records the error message, and returns `result`. */
peerd_result client_fail(peerd_client *client, peerd_result result, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
peerd_result client_queue(peerd_client *client, const char *command, const char *argument);
peerd_result client_check_url(peerd_client *client, const char *url);
/* In nanoseconds, on the monotonic clock. */
uint64_t client_deadline_in(uint64_t ms);

#endif
