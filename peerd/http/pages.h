/* The read-only routes: health, metrics, the status page, and lookups. */
#ifndef PEERD_HTTP_PAGES_H
#define PEERD_HTTP_PAGES_H

#include "peerd/http/http.h"

http_handler serve_health, serve_readiness, serve_metrics, serve_status, serve_history, serve_mesh,
    serve_page, serve_lookup;

#endif
