#include "plugin/nginx/module/upstream.h"

static void on_finalize(ngx_http_request_t *r, ngx_int_t code);
static ngx_int_t on_process_header(ngx_http_request_t *r);
static ngx_int_t run(ngx_http_request_t *r, const upstream_events *events, void *context,
                     bool is_second_look);

ON_EVERY_HIT upstream_control *upstream_control_of(const ngx_http_request_t *r)
{
    const ngx_http_upstream_t *u = r->upstream;
    if (!u || u->finalize_request != on_finalize)
        return NULL;
    return CONTAINER_OF(u->caches, upstream_control, caches);
}

/* Pausing. */

/*
 * The upstream is about to fail. With no cleanup, nginx takes it to have ended already, and only
 * drops a reference to the request, which keeps its cache entry and that entry's lock.
 */
static ngx_int_t choose_no_peer(ngx_http_request_t *r, ngx_http_upstream_srv_conf_t *servers)
{
    (void)servers;
    upstream_control *control = upstream_control_of(r);
    *control->upstream->cleanup = NULL;
    control->upstream->cleanup = NULL;
    r->main->count++;
    /* Once its client has gone, a request must not take a lease that others would wait on. */
    const ngx_http_core_loc_conf_t *core = ngx_http_get_module_loc_conf(r, ngx_http_core_module);
    const bool needs_client =
        !control->site->ignore_client_abort && !core->post_action.data && !r->post_action;
    r->read_event_handler = needs_client ? ngx_http_test_reading : ngx_http_block_reading;
    r->write_event_handler = ngx_http_request_empty_handler;
    /* The $upstream_ variables must not show an attempt. */
    r->upstream_states = control->pause->states;
    if (r->upstream_states)
        r->upstream_states->nelts = control->pause->state_count;
    control->upstream->state = NULL;
    control->events->paused(control);
    return NGX_ERROR;
}

ngx_http_upstream_conf_t *upstream_use_servers(upstream_control *control,
                                               ngx_http_upstream_srv_conf_t *servers)
{
    ngx_http_upstream_conf_t *conf = &control->pause->conf;
    *conf = *control->site;
    conf->cache = 0;
    conf->upstream = servers;
    conf->local = NULL;
    control->upstream->conf = conf;
    return conf;
}

static void begin_pause(upstream_control *control)
{
    static ngx_http_upstream_srv_conf_t no_servers = {.peer.init = choose_no_peer};
    const ngx_http_request_t *r = control->request;
    *control->pause = (upstream_pause){
        .state = UPSTREAM_PAUSED,
        .resolved = control->upstream->resolved,
        .states = r->upstream_states,
        .state_count = r->upstream_states ? r->upstream_states->nelts : 0,
    };
    control->upstream->resolved = NULL;
    upstream_use_servers(control, &no_servers);
}

void upstream_to_origin(upstream_control *control, bool reports_failure)
{
    control->pause->state = UPSTREAM_TO_ORIGIN;
    control->pause->reports_failure = reports_failure;
    upstream_use_servers(control, NULL);
    ngx_http_upstream_init(control->request);
}

/* The entry is marked as being updated, by this request or another, when nginx opens it again. */
void upstream_to_stale(upstream_control *control)
{
    control->pause->state = UPSTREAM_TO_CACHE;
    ngx_http_upstream_conf_t *conf = upstream_use_servers(control, NULL);
    conf->cache = 1;
    conf->cache_use_stale |= NGX_HTTP_UPSTREAM_FT_UPDATING;
    conf->cache_background_update = 0;
    ngx_http_upstream_init(control->request);
}

void upstream_look_again(upstream_control *control)
{
    ngx_http_request_t *r = control->request;
    control->pause->state = UPSTREAM_TO_CACHE;
    ngx_http_file_cache_free(control->cache, NULL);
    ngx_http_finalize_request(r, run(r, control->events, control->context, true));
}

void upstream_to_error(upstream_control *control, ngx_uint_t status, time_t valid_sec)
{
    control->pause->state = UPSTREAM_TO_SIBLING;
    if (control->upstream->cacheable && valid_sec != 0) {
        control->cache->error = status;
        control->cache->valid_sec = valid_sec;
    }
    ngx_http_file_cache_free(control->cache, NULL);
    ngx_http_finalize_request(control->request, (ngx_int_t)status);
}

/*
 * The origin's failures. While this waits for the origin, nginx is told that the request has a
 * stale copy for any error. Having tried all of its servers, it calls reinit_request to serve that.
 */

static void watch_for_failure(upstream_control *control, bool watches)
{
    control->pause->reports_failure = watches;
    control->upstream->cache_status = watches ? NGX_HTTP_CACHE_EXPIRED : NGX_HTTP_CACHE_MISS;
    control->cache->stale_error = watches;
}

static bool is_watching(const upstream_control *control)
{
    return control->pause && control->pause->reports_failure;
}

/* This code ends the upstream, but not the request. */
static ngx_int_t note_no_response(upstream_control *control)
{
    origin_failure *failure = &control->pause->failure;
    failure->status = control->upstream->state->status;
    if (failure->status == NGX_HTTP_GATEWAY_TIME_OUT)
        failure->kind = NGX_HTTP_UPSTREAM_FT_TIMEOUT;
    else if (failure->kind == 0)
        failure->kind = NGX_HTTP_UPSTREAM_FT_ERROR;
    const time_t valid_s = ngx_http_file_cache_valid(control->site->cache_valid, failure->status);
    if (control->upstream->cacheable && valid_s > 0) {
        control->cache->error = failure->status;
        control->cache->valid_sec = ngx_time() + valid_s;
    }
    watch_for_failure(control, false);
    control->pause->state = UPSTREAM_FAILING;
    control->request->write_event_handler = ngx_http_request_empty_handler;
    return NGX_DECLINED;
}

static ngx_uint_t kind_of_status(ngx_uint_t status)
{
    switch (status) {
    case NGX_HTTP_INTERNAL_SERVER_ERROR:
        return NGX_HTTP_UPSTREAM_FT_HTTP_500;
    case NGX_HTTP_BAD_GATEWAY:
        return NGX_HTTP_UPSTREAM_FT_HTTP_502;
    case NGX_HTTP_SERVICE_UNAVAILABLE:
        return NGX_HTTP_UPSTREAM_FT_HTTP_503;
    case NGX_HTTP_GATEWAY_TIME_OUT:
        return NGX_HTTP_UPSTREAM_FT_HTTP_504;
    case NGX_HTTP_TOO_MANY_REQUESTS:
        return NGX_HTTP_UPSTREAM_FT_HTTP_429;
    default:
        return 0;
    }
}

/* A held head lacks its last byte until the pause ends. */
// NOLINTNEXTLINE(readability-non-const-parameter): its type is nginx's
static ssize_t receive_held(ngx_connection_t *c, u_char *to, size_t size)
{
    (void)to, (void)size;
    return upstream_control_of(c->data)->pause->state == UPSTREAM_PAUSED ? NGX_AGAIN : 1;
}

static void end_hold(upstream_control *control)
{
    if (control->pause && control->pause->recv && control->upstream->peer.connection)
        control->upstream->peer.connection->recv = control->pause->recv;
    if (control->pause)
        control->pause->recv = NULL;
}

/* Holds an error response that nginx would replace by a stale copy, if it had one. */
static ngx_int_t check_response(upstream_control *control)
{
    ngx_http_upstream_t *u = control->upstream;
    const ngx_uint_t kind = kind_of_status(u->headers_in.status_n);
    const bool is_stale_allowed = kind & control->site->cache_use_stale;
    /* With another server to try, nginx either does so or comes to reinit_request. */
    if (is_stale_allowed && u->peer.tries > 1 && (kind & control->site->next_upstream)) {
        control->pause->failure.kind = kind;
        return NGX_OK;
    }
    watch_for_failure(control, false);
    if (!is_stale_allowed)
        return NGX_OK;
    ngx_connection_t *c = u->peer.connection;
    control->pause->failure = (origin_failure){u->headers_in.status_n, kind};
    control->pause->state = UPSTREAM_PAUSED;
    control->pause->recv = c->recv;
    c->recv = receive_held;
    u->buffer.last--;
    if (c->read->timer_set)
        ngx_del_timer(c->read);
    control->events->failed(control);
    return NGX_AGAIN;
}

void upstream_to_failure(upstream_control *control)
{
    control->pause->state = UPSTREAM_TO_ORIGIN;
    if (control->pause->recv) {
        ngx_post_event(control->upstream->peer.connection->read, &ngx_posted_events);
    } else {
        ngx_http_finalize_request(control->request, (ngx_int_t)control->pause->failure.status);
    }
}

/* In place of the protocol's callbacks. */

static ngx_int_t on_create_request(ngx_http_request_t *r)
{
    upstream_control *control = upstream_control_of(r);
    ngx_http_upstream_t *u = control->upstream;
    if (control->pause) {
        control->pause->state = UPSTREAM_TO_ORIGIN;
        u->conf = control->site;
        u->resolved = control->pause->resolved;
    } else if (r->cache) {
        control->cache = r->cache;
        if (control->events->missed(control)) {
            begin_pause(control);
            return NGX_OK;
        }
    }
    const ngx_int_t result = control->create_request(r);
    if (is_watching(control))
        watch_for_failure(control, true);
    return result;
}

/* A protocol's module moves process_header along as it parses, and back in reinit_request. */
static void keep_process_header(upstream_control *control)
{
    if (control->upstream->process_header != on_process_header)
        control->process_header = control->upstream->process_header;
    control->upstream->process_header = on_process_header;
}

static ngx_int_t on_reinit_request(ngx_http_request_t *r)
{
    upstream_control *control = upstream_control_of(r);
    /* Before a try at another server, the state is a new one. */
    if (is_watching(control) && control->upstream->state->status != 0)
        return note_no_response(control);
    if (is_watching(control))
        control->pause->failure.kind = 0;
    const ngx_int_t result = control->reinit_request(r);
    keep_process_header(control);
    return result;
}

ON_EVERY_HIT static ngx_int_t on_process_header(ngx_http_request_t *r)
{
    upstream_control *control = upstream_control_of(r);
    if (control->pause && control->pause->recv) {
        end_hold(control);
        return NGX_OK;
    }
    const ngx_uint_t status = control->upstream->cache_status;
    if (status == NGX_HTTP_CACHE_HIT || status == NGX_HTTP_CACHE_STALE ||
        status == NGX_HTTP_CACHE_UPDATING || status == NGX_HTTP_CACHE_REVALIDATED)
        control->events->hit(control);
    if (control->pause && control->pause->state == UPSTREAM_TO_CACHE)
        ngx_http_file_cache_free(control->cache, NULL); /* it is updating nothing */
    const ngx_int_t result = control->process_header(r);
    keep_process_header(control);
    if (!is_watching(control))
        return result;
    if (result == NGX_HTTP_UPSTREAM_INVALID_HEADER)
        control->pause->failure.kind = NGX_HTTP_UPSTREAM_FT_INVALID_HEADER;
    return result == NGX_OK ? check_response(control) : result;
}

static ngx_int_t on_input_filter_init(void *data)
{
    upstream_control *control = upstream_control_of(data);
    if (control->cache)
        control->events->responded(control);
    return control->input_filter_init(data);
}

ON_EVERY_HIT static void on_finalize(ngx_http_request_t *r, ngx_int_t code)
{
    upstream_control *control = upstream_control_of(r);
    upstream_pause *pause = control->pause;
    const bool has_no_response = pause && pause->state == UPSTREAM_FAILING;
    if (is_watching(control))
        watch_for_failure(control, false);
    end_hold(control);
    if (pause && pause->state == UPSTREAM_PAUSED)
        pause->state = UPSTREAM_TO_ORIGIN;
    if (control->cache)
        control->events->finished(control,
                                  has_no_response ? (ngx_int_t)pause->failure.status : code);
    control->finalize_request(r, code);
    if (has_no_response) {
        pause->state = UPSTREAM_PAUSED;
        control->events->failed(control);
    }
}

ON_EVERY_HIT ngx_int_t upstream_prepare(ngx_http_request_t *r, ngx_http_upstream_t **u)
{
    const location_settings *location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module);
    const ngx_http_upstream_t *earlier = r->upstream;
    /* While `aio` is set, a handler prepares its upstream but does not start it. */
    r->aio = 1;
    const ngx_int_t result = location->proxy_handler(r);
    r->aio = 0;
    *u = result == NGX_DONE && r->upstream != earlier ? r->upstream : NULL;
    if (*u && ((*u)->conf != location->upstream || !(*u)->caches)) {
        *u = NULL;
        ngx_http_upstream_init(r);
    }
    return result;
}

ON_EVERY_HIT static ngx_int_t run(ngx_http_request_t *r, const upstream_events *events,
                                  void *context, bool is_second_look)
{
    upstream_control *control = ngx_palloc(r->pool, sizeof *control);
    if (!control)
        return NGX_HTTP_INTERNAL_SERVER_ERROR;
    ngx_http_upstream_t *u;
    const ngx_int_t result = upstream_prepare(r, &u);
    if (!u)
        return result;
    *control =
        (upstream_control){.caches = *u->caches,
                           .request = r,
                           .upstream = u,
                           .site = u->conf,
                           .location = ngx_http_get_module_loc_conf(r, ngx_http_peerd_module),
                           .events = events,
                           .context = context,
                           .is_second_look = is_second_look,
                           .create_request = u->create_request,
                           .reinit_request = u->reinit_request,
                           .process_header = u->process_header,
                           .input_filter_init = u->input_filter_init,
                           .finalize_request = u->finalize_request};
    u->caches = &control->caches;
    u->create_request = on_create_request;
    u->reinit_request = on_reinit_request;
    u->process_header = on_process_header;
    u->input_filter_init = on_input_filter_init;
    u->finalize_request = on_finalize;
    ngx_http_upstream_init(r);
    return NGX_DONE;
}

ON_EVERY_HIT ngx_int_t upstream_run(ngx_http_request_t *r, const upstream_events *events,
                                    void *context)
{
    return run(r, events, context, false);
}
