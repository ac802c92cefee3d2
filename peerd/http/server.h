/* The HTTP server: libmicrohttpd, nested in our loop, and its table of routes. */
#ifndef PEERD_HTTP_SERVER_H
#define PEERD_HTTP_SERVER_H

#include "peerd/http/http.h"
#include "peerd/lease/service.h"
#include "peerd/purge/service.h"

typedef struct server server;

server *server_start(const http_services *services, cd_error *err);
/* Accepts NULL. */
void server_stop(server *s);

/* Lets routes ask the siblings about purged keys. Pass NULL before the leases or feeds stop. */
void server_use_leases(server *s, lease_service *leases);
/* Call it before the loop runs. The service must outlive the server. */
void server_use_purges(server *s, purge_service *purges);

void server_tick(server *s);
/* Lets the streams send what the journal has gained. */
void server_wake_readers(server *s);
void server_end_streams(server *s);
/* Reads the TLS files again. If they have changed, every TLS connection is closed. */
bool server_reload_tls(server *s, bool *changed, cd_error *err);
/* The streams of our digest that are being served. A rise counts once it has lasted 10 s. */
size_t server_stream_count(const server *s);

/* What `listen` was resolved to. */
ip_address server_address(const server *s);
/* Where this host's own proxy can reach us without TLS. Its port is 0 if it cannot. */
endpoint server_plain_endpoint(const server *s);

metric_reader server_metrics;

#endif
