/* Who may use which route (doc/security.md). */
#ifndef PEERD_HTTP_ACCESS_H
#define PEERD_HTTP_ACCESS_H

#include "peerd/http/http.h"

typedef enum audience {
    AUDIENCE_ANYONE,
    AUDIENCE_MONITORS,    /* the allow-list, and this host */
    AUDIENCE_SIBLINGS,    /* the allow-list, the certificate and the secret, where each is set */
    AUDIENCE_STOCK_PEERS, /* the allow-list, which must be set if either of the other two is */
    AUDIENCE_OWN_PROXY,   /* this host, or as siblings */
} audience;

typedef struct access_control access_control;

/* Release it with free(). */
access_control *access_new(const uv_loop_t *loop, cd_error *err);

/*
 * If the request is refused, this has answered it, and `*result` is for libmicrohttpd. If it
 * proved the secret, our own proof is left in it for the response.
 */
bool access_admit(access_control *a, http_request *request, const char *path, audience who,
                  enum MHD_Result *result);

#endif
