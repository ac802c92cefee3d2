/* GET /v1/channel: the connections on which this node sends its messages. */
#ifndef PEERD_HTTP_CHANNEL_ROUTE_H
#define PEERD_HTTP_CHANNEL_ROUTE_H

#include <sys/queue.h>

#include "peerd/http/http.h"

/* All zeros at first. */
struct channel_responses {
    LIST_HEAD(, channel_response) all;
    bool resumed; /* a connection has been, so the server must run; the server clears this */
};

http_handler channel_route_serve;

void channel_route_end_all(channel_responses *responses);

#endif
