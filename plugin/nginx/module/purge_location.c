#include "plugin/nginx/module/purge_location.h"

#include "digest/purge/lines.h"
#include "plugin/nginx/module/link.h"

enum { DEFAULT_WAIT_MS = 10000, MAX_WAIT_MS = 3600 * 1000 };

typedef struct order {
    ngx_queue_t link;
    ngx_http_request_t *request;
    uint64_t id;
    ngx_event_t timer; /* it is set while the order is in the queue */
} order;

static ngx_queue_t orders = {&orders, &orders};

static ngx_int_t send_json(ngx_http_request_t *r, ngx_uint_t status, const char *before, slice text,
                           const char *after)
{
    const size_t size = strlen(before) + text.len + strlen(after);
    u_char *body = ngx_pnalloc(r->pool, size);
    if (!body)
        return NGX_HTTP_INTERNAL_SERVER_ERROR;
    ngx_sprintf(body, "%s%*s%s", before, NGX_SLICE(text), after);
    static u_char json[] = "application/json";
    return ngx_http_send_response(r, status, &(ngx_str_t){sizeof json - 1, json},
                                  &(ngx_http_complex_value_t){{size, body}});
}

static ngx_int_t send_error(ngx_http_request_t *r, ngx_uint_t status, slice message)
{
    u_char *text = writable(message.at);
    const size_t len = message.len + ngx_escape_json(NULL, text, message.len);
    u_char *escaped = ngx_pnalloc(r->pool, len);
    if (!escaped)
        return NGX_HTTP_INTERNAL_SERVER_ERROR;
    ngx_escape_json(escaped, text, message.len);
    return send_json(r, status, "{\"error\":\"", slice_of_bytes(escaped, len), "\"}\n");
}

static void forget(void *data)
{
    order *o = data;
    if (!o->link.next)
        return;
    ngx_queue_remove(&o->link);
    o->link.next = NULL;
    if (o->timer.timer_set)
        ngx_del_timer(&o->timer);
}

/* `text` is JSON, or with `is_error` a message. */
static void answer(order *o, ngx_uint_t status, bool is_error, slice text)
{
    ngx_http_request_t *r = o->request;
    ngx_connection_t *c = r->connection;
    forget(o);
    ngx_http_set_log_request(c->log, r);
    ngx_http_finalize_request(r, is_error ? send_error(r, status, text)
                                          : send_json(r, status, "", text, "\n"));
    ngx_http_run_posted_requests(c);
}

static void on_timeout(ngx_event_t *timer)
{
    answer(CONTAINER_OF(timer, order, timer), NGX_HTTP_SERVICE_UNAVAILABLE, true,
           slice_of("peerd did not answer"));
}

void purge_location_fail_all(void)
{
    while (!ngx_queue_empty(&orders))
        answer(CONTAINER_OF(ngx_queue_head(&orders), order, link), NGX_HTTP_SERVICE_UNAVAILABLE,
               true, slice_of("peerd stopped before it had answered"));
}

static order *find_order(slice word)
{
    uint64_t id;
    if (!slice_to_uint(word, 10, &id))
        return NULL;
    for (ngx_queue_t *at = ngx_queue_head(&orders); at != &orders; at = ngx_queue_next(at))
        if (CONTAINER_OF(at, order, link)->id == id)
            return CONTAINER_OF(at, order, link);
    return NULL;
}

bool purge_location_take_notice(slice notice)
{
    order *o = find_order(slice_word(&notice));
    if (!o)
        return false;
    if (!slice_is(slice_word(&notice), "purged")) {
        answer(o, NGX_HTTP_SERVICE_UNAVAILABLE, true, slice_trim(notice));
        return true;
    }
    const bool is_confirmed = slice_is(slice_word(&notice), "confirmed");
    answer(o, is_confirmed ? NGX_HTTP_OK : NGX_HTTP_GATEWAY_TIME_OUT, false, slice_trim(notice));
    return true;
}

static ngx_int_t place_order(ngx_http_request_t *r, const cd_purge *purge)
{
    const location_settings *location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module);
    ngx_http_cleanup_t *cleanup = ngx_http_cleanup_add(r, sizeof(order));
    if (!cleanup)
        return NGX_HTTP_INTERNAL_SERVER_ERROR;
    order *o = cleanup->data;
    *o =
        (order){.request = r,
                .id = link_new_id(),
                .timer = {.data = r->connection, .handler = on_timeout, .log = r->connection->log}};
    u_char command[sizeof(cd_words) + 64];
    *ngx_sprintf(command, "order %uL %M %s", o->id, location->purge_wait_ms,
                 cd_purge_format(purge).text) = '\0';
    if (!link_follows_purges() || !link_send_now((const char *)command, purge->text))
        return send_error(r, NGX_HTTP_SERVICE_UNAVAILABLE,
                          slice_of("peerd is down, or older than nginx's module"));
    cleanup->handler = forget;
    ngx_queue_insert_tail(&orders, &o->link);
    ngx_add_timer(&o->timer, location->purge_wait_ms + DEFAULT_WAIT_MS);
    r->main->count++;
    return NGX_DONE;
}

static ngx_int_t handle(ngx_http_request_t *r)
{
    if (r->method & (NGX_HTTP_HEAD | NGX_HTTP_OPTIONS))
        return NGX_HTTP_NOT_ALLOWED;
    const ngx_int_t discarded = ngx_http_discard_request_body(r);
    if (discarded != NGX_OK)
        return discarded;
    char *room = ngx_pnalloc(r->pool, r->args.len + 1);
    if (!room)
        return NGX_HTTP_INTERNAL_SERVER_ERROR;
    cd_purge purge = {0};
    const char *fault = cd_purge_parse_query(slice_of_str(r->args), room, &purge);
    if (!fault)
        fault = cd_purge_fault(&purge);
    return fault ? send_error(r, NGX_HTTP_BAD_REQUEST, slice_of(fault)) : place_order(r, &purge);
}

char *purge_location_configure(ngx_conf_t *cf, ngx_command_t *command, void *conf)
{
    (void)command;
    location_settings *location = conf;
    ngx_str_t *words = cf->args->elts;
    const ngx_int_t wait_ms = cf->args->nelts > 1 ? ngx_parse_time(&words[1], 0) : DEFAULT_WAIT_MS;
    if (wait_ms <= 0 || wait_ms > MAX_WAIT_MS) {
        ngx_conf_log_error(NGX_LOG_EMERG, cf, 0,
                           "peerd_purge takes the time to wait for the nodes, of up to an hour");
        return NGX_CONF_ERROR;
    }
    location->purge_wait_ms = (ngx_msec_t)wait_ms;
    main_settings *settings = ngx_http_conf_get_module_main_conf(cf, ngx_http_peerd_module);
    settings->takes_purges = true;
    ngx_http_core_loc_conf_t *core = ngx_http_conf_get_module_loc_conf(cf, ngx_http_core_module);
    core->handler = handle;
    return NGX_CONF_OK;
}
