#include "peerd/http/purge_route.h"

#include <stdlib.h>

#include "digest/purge/lines.h"

enum { TIMEOUT_MS = 10000 };

typedef struct purge_request {
    purge_order order; /* first, so that the callback can find the rest */
    purge_requests *all;
    http_request http;
    LIST_ENTRY(purge_request) link;
} purge_request;

static void answer(purge_request *r)
{
    bool is_confirmed;
    char *results = purge_service_results(r->all->purges, &r->order, &is_confirmed);
    cd_buf body = {0};
    cd_buf_printf(&body, "%s\n", results ? results : "[]");
    free(results);
    /* If this fails, libmicrohttpd brings the request again. */
    http_send_buf(&r->http, is_confirmed ? MHD_HTTP_OK : MHD_HTTP_GATEWAY_TIMEOUT,
                  "application/json", &body);
    MHD_resume_connection(r->http.connection);
    purge_order_end(&r->order);
    LIST_REMOVE(r, link);
    free(r);
}

static void on_finished(purge_order *order)
{
    purge_request *r = (purge_request *)order;
    const purge_requests *all = r->all;
    answer(r);
    all->wake(all->context);
}

/* libmicrohttpd has read each plus as a space, which only between tags can have been meant. */
static enum MHD_Result encode_argument(void *query, enum MHD_ValueKind kind, const char *name,
                                       size_t name_len, const char *value, size_t value_len)
{
    (void)kind;
    const bool is_plain = strcspn(name, "&=") == name_len;
    const bool is_tag = strcmp(name, "tag") == 0;
    cd_buf_printf(query, "&%s%s", is_plain ? name : "?", value_len > 0 ? "=" : "");
    for (size_t i = 0; i < value_len; i++) {
        if (value[i] == '%' || value[i] == '&')
            cd_buf_printf(query, "%%%02x", (unsigned)value[i]);
        else
            cd_buf_put(query, value[i] == ' ' && !is_tag ? "+" : &value[i], 1);
    }
    return MHD_YES;
}

static enum MHD_Result place_order(purge_requests *all, const http_request *request,
                                   const cd_purge *purge)
{
    purge_request *r = malloc(sizeof *r);
    if (!r)
        return MHD_NO;
    const uint64_t deadline_ms = uv_now(request->services.node->loop) + TIMEOUT_MS;
    *r = (purge_request){{on_finished, deadline_ms}, all, *request};
    cd_error err;
    if (!purge_service_order(all->purges, &r->order, purge, &err)) {
        purge_order_end(&r->order);
        free(r);
        return http_send_text(
            request, err.code == CD_INVALID ? MHD_HTTP_BAD_REQUEST : MHD_HTTP_SERVICE_UNAVAILABLE,
            "%s", err.text);
    }
    LIST_INSERT_HEAD(&all->waiting, r, link);
    MHD_suspend_connection(request->connection);
    return MHD_YES;
}

enum MHD_Result purge_route_serve(purge_requests *all, const http_request *request)
{
    cd_buf query = {0};
    MHD_get_connection_values_n(request->connection, MHD_GET_ARGUMENT_KIND, encode_argument,
                                &query);
    char *room = query.failed ? NULL : malloc(query.len + 1);
    enum MHD_Result result = MHD_NO;
    if (room) {
        cd_purge purge;
        const char *fault =
            cd_purge_parse_query(slice_of_bytes(query.data, query.len), room, &purge);
        result = fault ? http_send_text(request, MHD_HTTP_BAD_REQUEST, "%s", fault)
                       : place_order(all, request, &purge);
    }
    free(room);
    cd_buf_free(&query);
    return result;
}

void purge_route_end_all(purge_requests *all)
{
    for (purge_request *r = LIST_FIRST(&all->waiting), *next; r; r = next) {
        next = LIST_NEXT(r, link);
        answer(r);
    }
}
