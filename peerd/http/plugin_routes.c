#include "peerd/http/plugin_routes.h"

#include <stdlib.h>
#include <strings.h>

enum { BLOCK_BYTES = 1 << 16 };

typedef struct paused_reply {
    route_reply reply; /* `pause_ms` becomes 0 once the pause has begun */
    struct MHD_Connection *connection;
    const uv_loop_t *loop;
    paused_replies *list;
    uint64_t resume_ms; /* 0 unless it is in the list */
    LIST_ENTRY(paused_reply) link;
} paused_reply;

static slice body_of(const route_reply *reply)
{
    return reply->release ? reply->shared : slice_of_bytes(reply->body.data, reply->body.len);
}

static void free_body(route_reply *reply)
{
    if (reply->release)
        reply->release(reply->owner);
    cd_buf_free(&reply->body);
}

static ssize_t on_read(void *context, uint64_t position, char *to, size_t room)
{
    paused_reply *p = context;
    const route_reply *reply = &p->reply;
    if (reply->pause_ms > 0 && position == reply->pause_after) {
        p->resume_ms = uv_now(p->loop) + reply->pause_ms;
        p->reply.pause_ms = 0;
        LIST_INSERT_HEAD(p->list, p, link);
        MHD_suspend_connection(p->connection);
    }
    if (p->resume_ms)
        return 0;
    const slice body = body_of(reply);
    const size_t left = (reply->pause_ms ? reply->pause_after : body.len) - (size_t)position;
    const size_t count = left < room ? left : room;
    memcpy(to, body.at + position, count);
    return (ssize_t)count;
}

static void on_done(void *context)
{
    paused_reply *p = context;
    if (p->resume_ms)
        LIST_REMOVE(p, link);
    free_body(&p->reply);
    free(p);
}

bool plugin_routes_resume(paused_replies *paused, uint64_t now_ms)
{
    bool any = false;
    for (paused_reply *p = LIST_FIRST(paused); p; p = LIST_NEXT(p, link)) {
        if (p->resume_ms <= now_ms) {
            LIST_REMOVE(p, link); /* which leaves its own links alone */
            p->resume_ms = 0;
            MHD_resume_connection(p->connection);
            any = true;
        }
    }
    return any;
}

/* Takes the reply's body. */
static struct MHD_Response *response_of(const http_request *request, route_reply *reply,
                                        paused_replies *paused)
{
    if (reply->body.failed || reply->headers.failed)
        return NULL;
    if (reply->pause_after >= body_of(reply).len)
        reply->pause_ms = 0;
    if (reply->pause_ms == 0 && !reply->release) {
        struct MHD_Response *response = MHD_create_response_from_buffer(
            reply->body.len, reply->body.data, MHD_RESPMEM_MUST_FREE);
        if (response)
            reply->body = (cd_buf){0};
        return response;
    }
    paused_reply *p = malloc(sizeof *p);
    if (!p)
        return NULL;
    *p = (paused_reply){*reply, request->connection, request->services.node->loop, paused};
    reply->body = (cd_buf){0};
    reply->release = NULL;
    struct MHD_Response *response =
        MHD_create_response_from_callback(body_of(&p->reply).len, BLOCK_BYTES, on_read, p, on_done);
    if (!response)
        on_done(p);
    return response;
}

static void add_headers(struct MHD_Response *response, cd_buf *headers)
{
    cd_buf_puts(headers, "");
    char *rest = headers->failed ? NULL : (char *)headers->data;
    for (char *value; (value = strsep(&rest, "\n"));) {
        const char *name = strsep(&value, ":");
        if (value)
            MHD_add_response_header(response, name, value + strspn(value, " "));
    }
}

/* What stands behind a route_request. */
typedef struct route_context {
    struct MHD_Connection *connection;
    text_list joined; /* the values of repeated headers */
} route_context;

typedef struct header_search {
    const char *name;
    const char *first;
    cd_buf all; /* only once there is a second */
} header_search;

static enum MHD_Result collect(void *context, enum MHD_ValueKind kind, const char *name,
                               const char *value)
{
    (void)kind;
    header_search *search = context;
    if (!value || strcasecmp(name, search->name) != 0)
        return MHD_YES;
    if (search->first)
        cd_buf_printf(&search->all, "%s,%s", search->all.len ? "" : search->first, value);
    else
        search->first = value;
    return MHD_YES;
}

static const char *header_of(const route_request *self, const char *name)
{
    route_context *a = self->connection;
    header_search search = {name};
    MHD_get_connection_values(a->connection, MHD_HEADER_KIND, collect, &search);
    const bool joined = search.all.len > 0 &&
                        text_list_add(&a->joined, (const char *)search.all.data, search.all.len);
    cd_buf_free(&search.all);
    return joined ? a->joined.items[a->joined.count - 1] : search.first;
}

static const char *argument_of(const route_request *self, const char *name)
{
    const route_context *a = self->connection;
    return MHD_lookup_connection_value(a->connection, MHD_GET_ARGUMENT_KIND, name);
}

static enum MHD_Result send_reply(const http_request *request, route_reply *reply,
                                  paused_replies *paused)
{
    struct MHD_Response *response = response_of(request, reply, paused);
    if (response)
        add_headers(response, &reply->headers);
    cd_buf_free(&reply->headers);
    free_body(reply);
    return http_send(request, reply->status, reply->type, response);
}

static enum MHD_Result finish_lookup(const http_request *request, const route_lookup *lookup,
                                     void *plugin_state)
{
    route_reply reply = {.status = MHD_HTTP_OK};
    route_context a = {request->connection};
    lookup->finish(plugin_state, &(route_request){header_of, argument_of, &a}, lookup, &reply);
    text_list_free(&a.joined);
    reply.pause_ms = 0;
    return send_reply(request, &reply, NULL);
}

enum MHD_Result plugin_route_serve(const http_request *request, const plugin_route *route,
                                   void *plugin_state, paused_replies *paused,
                                   route_lookups *lookups)
{
    route_reply reply = {.status = MHD_HTTP_OK};
    route_context a = {request->connection};
    route->serve(plugin_state, &(route_request){header_of, argument_of, &a}, &reply);
    text_list_free(&a.joined);
    if (!reply.lookup.finish)
        return send_reply(request, &reply, paused);
    cd_buf_free(&reply.headers);
    free_body(&reply);
    return route_lookups_start(lookups, request, reply.lookup, finish_lookup, plugin_state);
}
