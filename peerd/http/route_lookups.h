/* The lookups of plugins' routes. One for a purged key waits for the siblings' peerds. */
#ifndef PEERD_HTTP_ROUTE_LOOKUPS_H
#define PEERD_HTTP_ROUTE_LOOKUPS_H

#include <sys/queue.h>

#include "peerd/http/http.h"
#include "peerd/lease/service.h"

/* Sends the route's reply, now that `lookup` has its result. */
typedef enum MHD_Result route_finisher(const http_request *request, const route_lookup *lookup,
                                       void *plugin_state);

typedef struct route_lookups {
    lease_service *leases;       /* while it is NULL, no lookup waits */
    void (*wake)(void *context); /* runs the server, after a connection was resumed */
    void *context;
    LIST_HEAD(, waiting_lookup) waiting;
} route_lookups;

/* Calls `finish` once: before it returns, or later, with the connection suspended meanwhile. */
enum MHD_Result route_lookups_start(route_lookups *lookups, const http_request *request,
                                    route_lookup lookup, route_finisher *finish,
                                    void *plugin_state);
/* Finishes all that wait, and resumes their connections. */
void route_lookups_end_all(route_lookups *lookups);

#endif
