/* Who may use which route (doc/security.md). */
#ifndef PEERD_HTTP_ACCESS_H
#define PEERD_HTTP_ACCESS_H

#include "peerd/http/http.h"

typedef enum audience {
    AUDIENCE_ANYONE,
    AUDIENCE_BROWSERS,    /* the allow-list, and this host; for fixed text */
    AUDIENCE_MONITORS,    /* the same, but not through a forward proxy */
    AUDIENCE_SIBLINGS,    /* the allow-list, the certificate and the secret, where each is set */
    AUDIENCE_STOCK_PEERS, /* the allow-list; with a secret, only those that the settings name */
    AUDIENCE_OWN_PROXY,   /* this host, or as siblings. It may pass on its client's address */
    AUDIENCE_LOOKUPS,     /* this host, or as siblings */
    AUDIENCE_PURGERS,     /* this host, or the allow-list and https where set; and a purge token */
} audience;

typedef struct access_control access_control;

/* `host` need not be filled in before the first tick. */
access_control *access_new(const uv_loop_t *loop, const plugin_host *host, cd_error *err);
/* Accepts NULL. */
void access_free(access_control *a);
/* Keeps the addresses of the siblings that have no peerd current. */
void access_tick(access_control *a);

/*
 * If the request is refused, this has answered it, and `*result` is for libmicrohttpd. If it
 * proved the secret, our own proof is left in it for the response.
 */
bool access_admit(access_control *a, http_request *request, const char *path, audience who,
                  enum MHD_Result *result);

#endif
