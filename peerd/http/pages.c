#include "peerd/http/pages.h"

#include <stdlib.h>

#include "peerd/node/events.h"
#include "peerd/status/mesh_view.h"

/* Takes the value. */
static enum MHD_Result send_json(const http_request *request, json_t *value)
{
    char *text = json_dumps(value, JSON_COMPACT | JSON_REAL_PRECISION(12));
    json_decref(value);
    if (!text)
        return MHD_NO;
    return http_send(request, MHD_HTTP_OK, "application/json",
                     MHD_create_response_from_buffer(strlen(text), text, MHD_RESPMEM_MUST_FREE));
}

enum MHD_Result serve_health(const http_request *request)
{
    return http_send_text(request, MHD_HTTP_OK, "ok");
}

/* A sibling that is down does not make this node unready, or one failure would spread. */
enum MHD_Result serve_readiness(const http_request *request)
{
    const node *n = request->services.node;
    if (!n->is_catching_up)
        return http_send_text(request, MHD_HTTP_OK, "ready");
    return http_send_text(request, MHD_HTTP_SERVICE_UNAVAILABLE,
                          mesh_has_tried_all(n->mesh) ? "still applying the purges that were missed"
                                                      : "still trying the siblings");
}

enum MHD_Result serve_metrics(const http_request *request)
{
    cd_buf body = {0};
    status_write_metrics(request->services.status, &body);
    return http_send_buf(request, MHD_HTTP_OK, "text/plain; version=0.0.4; charset=utf-8", &body);
}

enum MHD_Result serve_status(const http_request *request)
{
    if (http_argument(request, "faults"))
        return send_json(request, status_with_faults(request->services.status));
    return send_json(request, status_json(request->services.status));
}

enum MHD_Result serve_history(const http_request *request)
{
    return send_json(request, history_json(&request->services.status->history));
}

enum MHD_Result serve_mesh(const http_request *request)
{
    return send_json(request, mesh_view_json(request->services.status, false));
}

/* The page is fixed text. Its script fetches the three routes above, and shows text as text. */
enum MHD_Result serve_page(const http_request *request)
{
    static uint8_t page[] = {
#include "peerd/http/status_page.inc"
    };
    struct MHD_Response *response =
        MHD_create_response_from_buffer(sizeof page, page, MHD_RESPMEM_PERSISTENT);
    if (response)
        MHD_add_response_header(response, "Content-Security-Policy",
                                "default-src 'none'; script-src 'unsafe-inline'; style-src "
                                "'unsafe-inline'; connect-src 'self'; img-src data:");
    return http_send(request, MHD_HTTP_OK, "text/html; charset=utf-8", response);
}

enum MHD_Result serve_lookup(const http_request *request)
{
    node *n = request->services.node;
    const char *url = http_argument(request, "url");
    if (!url || !*url)
        return http_send_text(request, MHD_HTTP_BAD_REQUEST, "give url=URL, percent-encoded");
    const cd_key key = cd_key_of_url(n->hasher, url, strlen(url));
    const sibling_spec *found[MAX_SIBLINGS];
    json_t *siblings = json_array();
    for (size_t i = 0, count = node_lookup(n, &key, slice_of(url), found); i < count; i++)
        json_array_append_new(siblings, json_pack("{ss ss}", "name", found[i]->name, "proxy",
                                                  endpoint_text(&found[i]->proxy).text));
    return send_json(request, json_pack("{so}", "siblings", siblings));
}
