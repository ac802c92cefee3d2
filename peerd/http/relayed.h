/* Telling a request that a proxy has relayed from one that its sender made (doc/security.md). */
#ifndef PEERD_HTTP_RELAYED_H
#define PEERD_HTTP_RELAYED_H

#include "peerd/http/http.h"

typedef enum relay_sign {
    RELAY_NONE,
    RELAY_REVERSE, /* only the client's address, as a web server in front of us adds */
    RELAY_FORWARD, /* what a forward proxy adds */
} relay_sign;

relay_sign relay_sign_of(const http_request *request);

/* A Squid's own request has a Via too. This says whether it asks on behalf of a client. */
bool relay_has_client(const http_request *request);

#endif
