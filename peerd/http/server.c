#include "peerd/http/server.h"

#include <stdlib.h>

#include "peerd/http/access.h"
#include "peerd/http/listener.h"
#include "peerd/http/pages.h"
#include "peerd/http/plugin_routes.h"
#include "peerd/http/readers.h"

struct server {
    node *node;
    tls_files tls;
    gate *gate;
    readers *readers;
    paused_replies paused;
    listener *main;
    listener *plain;
    log_limit surplus_log;
};

static const struct {
    const char *path;
    audience who;
    http_handler *handle;
} routes[] = {
    {"/v1/lookup", AUDIENCE_OWN_PROXY, serve_lookup},
    {"/v1/stream", AUDIENCE_SIBLINGS, readers_serve_stream},
    {"/v1/digest", AUDIENCE_SIBLINGS, readers_serve_digest},
    {"/v1/patch", AUDIENCE_SIBLINGS, readers_serve_patch},
    {"/", AUDIENCE_MONITORS, serve_page},
    {"/v1/status", AUDIENCE_MONITORS, serve_status},
    {"/v1/history", AUDIENCE_MONITORS, serve_history},
    {"/metrics", AUDIENCE_MONITORS, serve_metrics},
    {"/healthz", AUDIENCE_ANYONE, serve_health},
    {"/readyz", AUDIENCE_ANYONE, serve_readiness},
};

static enum MHD_Result dispatch(server *s, http_request *request, const char *path)
{
    enum MHD_Result refused;
    for (size_t i = 0; i < COUNT_OF(routes); i++)
        if (strcmp(path, routes[i].path) == 0)
            return gate_admit(s->gate, request, path, routes[i].who, &refused)
                       ? routes[i].handle(request)
                       : refused;

    for (size_t i = 0; plugin_at(i); i++) {
        void *feed = s->node->feeds[i];
        for (const plugin_route *r = plugin_at(i)->routes; feed && r && r->path; r++) {
            const audience who =
                r->audience == FOR_OWN_PROXY ? AUDIENCE_OWN_PROXY : AUDIENCE_STOCK_PEERS;
            if (strcmp(path, r->path) == 0)
                return gate_admit(s->gate, request, path, who, &refused)
                           ? plugin_route_serve(request, r, feed, &s->paused)
                           : refused;
        }
    }
    return http_send_text(request, MHD_HTTP_NOT_FOUND, "no such route; the digest is /v1/digest");
}

/* The types are libmicrohttpd's. */
// NOLINTBEGIN(readability-non-const-parameter)
static enum MHD_Result on_request(void *context, struct MHD_Connection *connection,
                                  const char *path, const char *method, const char *version,
                                  const char *upload, size_t *upload_len, void **progress)
// NOLINTEND(readability-non-const-parameter)
{
    (void)version, (void)upload;
    server *s = context;
    http_request request = {s->node, s->readers, connection};
    if (*progress)
        return *upload_len > 0 ? MHD_NO : dispatch(s, &request, path);

    /* An answer on this first call closes the connection, which suits these two alone. */
    if (strcmp(method, MHD_HTTP_METHOD_GET) != 0 && strcmp(method, MHD_HTTP_METHOD_HEAD) != 0)
        return http_send_text(&request, MHD_HTTP_METHOD_NOT_ALLOWED, "only GET and HEAD");
    if (connection_is_surplus(connection, &s->node->config)) {
        log_limited(&s->surplus_log, LOG_LEVEL_WARNING,
                    "refused an HTTP connection; raise max-connections if it was wanted");
        return http_send_text(&request, MHD_HTTP_SERVICE_UNAVAILABLE,
                              "too many connections; see max-connections");
    }
    *progress = s;
    return MHD_YES;
}

static void run(server *s)
{
    listener_run(s->main);
    listener_run(s->plain);
}

void server_tick(server *s)
{
    if (plugin_routes_resume(&s->paused, uv_now(&s->node->loop)))
        run(s);
}

void server_wake_readers(server *s)
{
    if (readers_wake(s->readers))
        run(s);
}

void server_end_streams(server *s)
{
    readers_end_all(s->readers);
    server_wake_readers(s);
}

ip_address server_address(const server *s)
{
    return listener_address(s->main);
}

/* Where this host's own proxy can reach us without TLS. */
static endpoint plain_endpoint(const server *s)
{
    const config *c = &s->node->config;
    if (!s->plain && c->tls_cert)
        return (endpoint){""};
    const ip_address ip = listener_address(s->plain ? s->plain : s->main);
    const char *loopback = ip_is_v4(&ip) ? "127.0.0.1" : "::1";
    endpoint where = {.port = s->plain ? c->plain_listen.port : c->listen.port};
    snprintf(where.host, sizeof where.host, "%s",
             ip_is_wildcard(&ip) ? loopback : ip_text(&ip).text);
    return where;
}

static bool open_ports(server *s, node *n, cd_error *err)
{
    const config *c = &n->config;
    s->node = n;
    if (!tls_load(c, &s->tls, err) || !(s->gate = gate_new(err)))
        return false;
    if (!(s->readers = readers_new(n)))
        return CD_FAIL_MEMORY(err);
    if (!(s->main =
              listener_start(n, &c->listen, c->tls_cert ? &s->tls : NULL, on_request, s, err)))
        return false;
    if (c->plain_listen.port &&
        !(s->plain = listener_start(n, &c->plain_listen, NULL, on_request, s, err)))
        return false;
    n->site.plain = plain_endpoint(s);
    return true;
}

server *server_start(node *n, cd_error *err)
{
    server *s = calloc(1, sizeof *s);
    if (s ? open_ports(s, n, err) : CD_FAIL_MEMORY(err))
        return s;
    server_stop(s);
    return NULL;
}

void server_stop(server *s)
{
    if (!s)
        return;
    if (s->readers)
        readers_wake(s->readers);
    plugin_routes_resume(&s->paused, UINT64_MAX);
    listener_stop(s->plain);
    listener_stop(s->main);
    readers_free(s->readers);
    free(s->gate);
    tls_free(&s->tls);
    free(s);
}
