#include "peerd/http/server.h"

#include <stdlib.h>

#include "peerd/http/access.h"
#include "peerd/http/channel_route.h"
#include "peerd/http/listener.h"
#include "peerd/http/pages.h"
#include "peerd/http/plugin_routes.h"
#include "peerd/http/purge_route.h"
#include "peerd/http/readers.h"

enum { DAY_MS = 86400000, SETTLE_MS = 10000 };

struct server {
    http_services services;
    http_counters counters;
    tls_files tls;
    uint64_t expiry_warned_ms;
    uint64_t settled_streams;
    uint64_t settled_ms; /* when there were last no more streams than that */
    access_control *access;
    readers *readers;
    channel_responses channels;
    paused_replies paused;
    route_lookups lookups;
    purge_requests purges;
    listener *main;
    listener *plain;
    log_limit surplus_log;
};

static const struct {
    const char *path;
    audience who;
    http_handler *handle;
} routes[] = {
    {"/v1/lookup", AUDIENCE_LOOKUPS, serve_lookup},
    {"/v1/stream", AUDIENCE_SIBLINGS, readers_serve_stream},
    {"/v1/channel", AUDIENCE_SIBLINGS, channel_route_serve},
    {"/v1/digest", AUDIENCE_SIBLINGS, readers_serve_digest},
    {"/v1/patch", AUDIENCE_SIBLINGS, readers_serve_patch},
    {"/", AUDIENCE_BROWSERS, serve_page},
    {"/v1/status", AUDIENCE_MONITORS, serve_status},
    {"/v1/history", AUDIENCE_MONITORS, serve_history},
    {"/v1/mesh", AUDIENCE_MONITORS, serve_mesh},
    {"/metrics", AUDIENCE_MONITORS, serve_metrics},
    {"/healthz", AUDIENCE_ANYONE, serve_health},
    {"/readyz", AUDIENCE_ANYONE, serve_readiness},
};

static bool is_purge_route(const server *s, const char *path)
{
    return strcmp(path, "/purge") == 0 && s->services.node->config->live.purge_tokens.count > 0;
}

static enum MHD_Result dispatch(server *s, http_request *request, const char *path)
{
    enum MHD_Result refused;
    if (is_purge_route(s, path))
        return access_admit(s->access, request, path, AUDIENCE_PURGERS, &refused)
                   ? purge_route_serve(&s->purges, request)
                   : refused;
    for (size_t i = 0; i < COUNT_OF(routes); i++) {
        if (strcmp(path, routes[i].path) != 0)
            continue;
        if (!access_admit(s->access, request, path, routes[i].who, &refused))
            return refused;
        return routes[i].handle(request);
    }
    for (size_t i = 0; plugin_at(i); i++) {
        void *feed = s->services.feeds->states[i];
        for (const plugin_route *r = plugin_at(i)->routes; feed && r && r->path; r++) {
            if (strcmp(path, r->path) != 0)
                continue;
            const audience who =
                r->audience == FOR_OWN_PROXY ? AUDIENCE_OWN_PROXY : AUDIENCE_STOCK_PEERS;
            if (!access_admit(s->access, request, path, who, &refused))
                return refused;
            if (who == AUDIENCE_STOCK_PEERS && !readers_admit_full(request, &refused))
                return refused;
            return plugin_route_serve(request, r, feed, &s->paused, &s->lookups);
        }
    }
    return http_send_text(request, MHD_HTTP_NOT_FOUND, "no such route; the digest is /v1/digest");
}

/* As access_admit(). */
static bool admit_method(const server *s, const http_request *request, const char *path,
                         const char *method, enum MHD_Result *refused)
{
    const char *length = http_header(request, MHD_HTTP_HEADER_CONTENT_LENGTH);
    if (!is_purge_route(s, path)) {
        if (strcmp(method, MHD_HTTP_METHOD_GET) == 0 || strcmp(method, MHD_HTTP_METHOD_HEAD) == 0)
            return true;
        *refused = http_refuse_method(request, "GET, HEAD",
                                      strcmp(path, "/purge") == 0
                                          ? "set purge-token-file to take purges over HTTP"
                                          : "only GET and HEAD");
    } else if (strcmp(method, MHD_HTTP_METHOD_POST) != 0) {
        *refused = http_refuse_method(request, "POST", "only POST");
    } else if (length && strcmp(length, "0") != 0) {
        *refused = http_send_text(request, MHD_HTTP_BAD_REQUEST,
                                  "a purge has no body; put its arguments in the query");
    } else {
        return true;
    }
    return false;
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
    http_request request = {s->services, &s->counters, s->readers, &s->channels, connection};
    if (*progress && *upload_len > 0)
        return MHD_NO;
    if (*progress)
        return dispatch(s, &request, path);

    /* Answering on this first call closes the connection, so only refusals are sent here. */
    enum MHD_Result refused;
    if (!admit_method(s, &request, path, method, &refused))
        return refused;
    if (connection_is_surplus(connection, s->services.node->config)) {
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
    s->channels.resumed = false;
    listener_run(s->main);
    listener_run(s->plain);
}

static void on_resumed(void *context)
{
    run(context);
}

void server_use_leases(server *s, lease_service *leases)
{
    route_lookups_end_all(&s->lookups);
    s->lookups = (route_lookups){leases, on_resumed, s};
}

void server_use_purges(server *s, purge_service *purges)
{
    s->purges = (purge_requests){purges, on_resumed, s};
}

/* A reader that reconnects has two streams, until a heartbeat fails on the old one. */
static void settle_streams(server *s, uint64_t now_ms)
{
    if (s->counters.readers > s->settled_streams && now_ms < s->settled_ms + SETTLE_MS)
        return;
    s->settled_streams = s->counters.readers;
    s->settled_ms = now_ms;
}

void server_tick(server *s)
{
    const node *n = s->services.node;
    access_tick(s->access);
    settle_streams(s, uv_now(n->loop));
    if (uv_now(n->loop) >= s->expiry_warned_ms + DAY_MS) {
        tls_warn_of_expiry(n->config, &s->tls);
        s->expiry_warned_ms = uv_now(n->loop);
    }
    const bool resumed = plugin_routes_resume(&s->paused, uv_now(n->loop));
    if (resumed || s->channels.resumed)
        run(s);
}

void server_wake_readers(server *s)
{
    if (readers_wake(s->readers))
        run(s);
}

void server_end_streams(server *s)
{
    channel_route_end_all(&s->channels);
    readers_end_all(s->readers);
    server_wake_readers(s);
}

static bool use_certificates(server *s, const tls_files *fresh, cd_error *err)
{
    if (!s->services.node->config->tls_cert)
        return true;
    route_lookups_end_all(&s->lookups);
    purge_route_end_all(&s->purges);
    plugin_routes_resume(&s->paused, UINT64_MAX);
    channel_route_end_all(&s->channels);
    readers_end_all(s->readers);
    readers_wake(s->readers);
    const bool ok = listener_renew(s->main, fresh, err);
    run(s);
    return ok;
}

bool server_reload_tls(server *s, bool *changed, cd_error *err)
{
    tls_files files;
    bool ok = tls_load(s->services.node->config, &files, err);
    *changed = ok && !tls_equal(&files, &s->tls);
    if (*changed)
        ok = use_certificates(s, &files, err);
    if (ok && *changed) {
        tls_free(&s->tls);
        s->tls = files;
    } else {
        tls_free(&files);
    }
    return ok;
}

size_t server_stream_count(const server *s)
{
    return (size_t)s->settled_streams;
}

ip_address server_address(const server *s)
{
    return listener_address(s->main);
}

endpoint server_plain_endpoint(const server *s)
{
    const config *c = s->services.node->config;
    if (!s->plain && c->tls_cert)
        return (endpoint){""};
    ip_address ip = listener_address(s->plain ? s->plain : s->main);
    if (ip_is_wildcard(&ip))
        ip = ip_localhost(&ip);
    endpoint where = {.port = s->plain ? c->plain_listen.port : c->listen.port};
    snprintf(where.host, sizeof where.host, "%s", ip_format(&ip).text);
    return where;
}

static bool open_ports(server *s, cd_error *err)
{
    node *n = s->services.node;
    const config *c = n->config;
    if (!tls_load(c, &s->tls, err))
        return false;
    s->access = access_new(n->loop, &s->services.feeds->host, err);
    if (!s->access)
        return false;
    s->readers = readers_new(n, &s->counters);
    if (!s->readers)
        return CD_FAIL_MEMORY(err);
    const tls_files *tls = c->tls_cert ? &s->tls : NULL;
    s->main = listener_start(n->loop, c, &c->listen, tls, on_request, s, err);
    if (!s->main || c->plain_listen.port == 0)
        return s->main != NULL;
    s->plain = listener_start(n->loop, c, &c->plain_listen, NULL, on_request, s, err);
    return s->plain != NULL;
}

server *server_start(const http_services *services, cd_error *err)
{
    server *s = calloc(1, sizeof *s);
    if (!s) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    s->services = *services;
    s->expiry_warned_ms = s->settled_ms = uv_now(services->node->loop);
    if (open_ports(s, err))
        return s;
    server_stop(s);
    return NULL;
}

void server_metrics(const void *context, cd_buf *out)
{
    const server *s = context;
    const http_counters *c = &s->counters;
    const metric table[] = {
#include "peerd/http/metrics.def"
    };
    cd_buf_put(out, table, sizeof table);
}

void server_stop(server *s)
{
    if (!s)
        return;
    if (s->readers)
        readers_wake(s->readers);
    channel_route_end_all(&s->channels);
    plugin_routes_resume(&s->paused, UINT64_MAX);
    purge_route_end_all(&s->purges);
    listener_stop(s->plain);
    listener_stop(s->main);
    free(s->readers);
    access_free(s->access);
    tls_free(&s->tls);
    free(s);
}
