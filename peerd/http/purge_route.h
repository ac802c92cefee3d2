/* POST /purge, for applications (doc/purges.md). The reply waits for the nodes' results. */
#ifndef PEERD_HTTP_PURGE_ROUTE_H
#define PEERD_HTTP_PURGE_ROUTE_H

#include "peerd/http/http.h"
#include "peerd/purge/service.h"

typedef struct purge_requests {
    purge_service *purges;
    void (*wake)(void *context); /* runs the server, after a connection was resumed */
    void *context;
    LIST_HEAD(, purge_request) waiting;
} purge_requests;

enum MHD_Result purge_route_serve(purge_requests *all, const http_request *request);
/* Answers all that wait with the results so far, and resumes their connections. */
void purge_route_end_all(purge_requests *all);

#endif
