#include "peerd/http/http.h"

#include <stdarg.h>

const char *http_header(const http_request *request, const char *name)
{
    return MHD_lookup_connection_value(request->connection, MHD_HEADER_KIND, name);
}

const char *http_argument(const http_request *request, const char *name)
{
    return MHD_lookup_connection_value(request->connection, MHD_GET_ARGUMENT_KIND, name);
}

enum MHD_Result http_send(const http_request *request, unsigned status, const char *type,
                          struct MHD_Response *response)
{
    if (!response)
        return MHD_NO;
    if (type)
        MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, type);
    if (!MHD_get_response_header(response, MHD_HTTP_HEADER_CACHE_CONTROL))
        MHD_add_response_header(response, MHD_HTTP_HEADER_CACHE_CONTROL, "no-store");
    if (request->auth_header)
        MHD_add_response_header(response, request->auth_header, request->auth_value);
    if (request->allowed_methods)
        MHD_add_response_header(response, MHD_HTTP_HEADER_ALLOW, request->allowed_methods);
    const enum MHD_Result result = MHD_queue_response(request->connection, status, response);
    MHD_destroy_response(response);
    return result;
}

enum MHD_Result http_send_buf(const http_request *request, unsigned status, const char *type,
                              cd_buf *body)
{
    struct MHD_Response *response = NULL;
    if (!body->failed)
        response = MHD_create_response_from_buffer(body->len, body->data, MHD_RESPMEM_MUST_COPY);
    cd_buf_free(body);
    return http_send(request, status, type, response);
}

enum MHD_Result http_send_text(const http_request *request, unsigned status, const char *format,
                               ...)
{
    char line[1024];
    va_list args;
    va_start(args, format);
    vsnprintf(line, sizeof line, format, args);
    va_end(args);
    cd_buf body = {0};
    cd_buf_printf(&body, "%s\n", line);
    return http_send_buf(request, status, "text/plain; charset=utf-8", &body);
}

enum MHD_Result http_refuse_method(const http_request *request, const char *allowed,
                                   const char *reason)
{
    http_request refused = *request;
    refused.allowed_methods = allowed;
    return http_send_text(&refused, MHD_HTTP_METHOD_NOT_ALLOWED, "%s", reason);
}
