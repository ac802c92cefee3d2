#include "plugin/nginx/module/upstream.h"

/* For a streamed copy, which comes faster than most origins send. */
enum { LARGE_BUFFERS = 4, LARGE_BUFFER_BYTES = 64 << 10 };

static void on_finalize(ngx_http_request_t *r, ngx_int_t code);

upstream_control *upstream_control_of(const ngx_http_request_t *r)
{
    const ngx_http_upstream_t *u = r->upstream;
    if (!u || u->finalize_request != on_finalize)
        return NULL;
    return CONTAINER_OF(u->caches, upstream_control, caches);
}

static bool is_from_sibling(const upstream_control *control)
{
    return control->pause && control->pause->state == UPSTREAM_TO_SIBLING;
}

/* Pausing. */

/*
 * The upstream is about to fail. With no cleanup, nginx takes it to have ended already, and only
 * drops a reference to the request, which keeps its cache entry and that entry's lock.
 */
static void outlive_failure(upstream_control *control)
{
    ngx_http_request_t *r = control->request;
    *control->upstream->cleanup = NULL;
    control->upstream->cleanup = NULL;
    r->main->count++;
    /* Once its client has gone, a request must not take a lease that others would wait on. */
    const ngx_http_core_loc_conf_t *core = ngx_http_get_module_loc_conf(r, ngx_http_core_module);
    const bool needs_client = !control->site->ignore_client_abort && !core->post_action.data;
    r->read_event_handler = needs_client ? ngx_http_test_reading : ngx_http_block_reading;
    r->write_event_handler = ngx_http_request_empty_handler;
    control->pause->state = UPSTREAM_PAUSED;
}

static ngx_int_t choose_no_peer(ngx_http_request_t *r, ngx_http_upstream_srv_conf_t *servers)
{
    (void)servers;
    upstream_control *control = upstream_control_of(r);
    outlive_failure(control);
    /* The $upstream_ variables must not show an attempt. */
    r->upstream_states = control->pause->states;
    if (r->upstream_states)
        r->upstream_states->nelts = control->pause->state_count;
    control->upstream->state = NULL;
    control->events->paused(control);
    return NGX_ERROR;
}

/* With `cache` off, ngx_http_upstream_init() goes on from after the lookup. */
static void use_own_conf(upstream_control *control, ngx_http_upstream_srv_conf_t *servers)
{
    ngx_http_upstream_conf_t *conf = &control->pause->conf;
    *conf = *control->site;
    conf->cache = 0;
    conf->upstream = servers;
    conf->local = NULL;
    control->upstream->conf = conf;
}

static void begin_pause(upstream_control *control)
{
    static ngx_http_upstream_srv_conf_t no_servers = {.peer.init = choose_no_peer};
    const ngx_http_request_t *r = control->request;
    ngx_http_upstream_t *u = control->upstream;
    *control->pause = (upstream_pause){
        .resolved = u->resolved,
        .states = r->upstream_states,
        .state_count = r->upstream_states ? r->upstream_states->nelts : 0,
        .ssl = u->ssl,
        .cacheable = u->cacheable,
        .stale_error = r->cache->stale_error,
    };
    u->resolved = NULL;
    use_own_conf(control, &no_servers);
}

static void restore(upstream_control *control)
{
    const upstream_pause *pause = control->pause;
    ngx_http_upstream_t *u = control->upstream;
    u->conf = control->site;
    u->resolved = pause->resolved;
    u->ssl = pause->ssl;
    u->cacheable = pause->cacheable;
    u->buffering = 1;
    u->peer.data = NULL;
    u->peer.free = NULL;
    ngx_http_cache_t *cache = control->request->cache;
    cache->stale_error = pause->stale_error;
    cache->valid_sec = cache->updating_sec = cache->error_sec = 0;
    cache->vary.len = 0;
}

void upstream_to_origin(upstream_control *control)
{
    control->pause->state = UPSTREAM_TO_ORIGIN;
    use_own_conf(control, NULL);
    ngx_http_upstream_init(control->request);
}

void upstream_look_again(upstream_control *control)
{
    ngx_http_request_t *r = control->request;
    restore(control);
    control->pause->state = UPSTREAM_TO_ORIGIN;
    control->pause = NULL;
    control->has_missed = false;
    ngx_http_file_cache_free(r->cache, NULL);
    r->cache = NULL;
    ngx_http_upstream_init(r);
}

void upstream_to_error(upstream_control *control, ngx_uint_t status, time_t valid_sec)
{
    ngx_http_request_t *r = control->request;
    restore(control);
    control->pause->state = UPSTREAM_TO_SIBLING;
    if (control->upstream->cacheable) {
        r->cache->error = status;
        r->cache->valid_sec = valid_sec;
    }
    ngx_http_file_cache_free(r->cache, NULL);
    ngx_http_finalize_request(r, (ngx_int_t)status);
}

/* A sibling's copy. Its connection first gives what the fetch has read. */

static sibling_fetch *fetch_of(const ngx_connection_t *c)
{
    return upstream_control_of(c->data)->pause->fetch;
}

static ssize_t replay(ngx_connection_t *c, u_char *to, size_t size)
{
    sibling_fetch *fetch = fetch_of(c);
    const size_t count = fetch_read(fetch, to, size);
    if (count > 0)
        return (ssize_t)count;
    return fetch->is_whole ? 0 : ngx_recv(c, to, size);
}

static ssize_t replay_chain(ngx_connection_t *c, ngx_chain_t *chain, off_t limit)
{
    sibling_fetch *fetch = fetch_of(c);
    size_t count = 0;
    for (const ngx_chain_t *link = chain; link; link = link->next)
        count += fetch_read(fetch, link->buf->last, (size_t)(link->buf->end - link->buf->last));
    if (count > 0)
        return (ssize_t)count;
    return fetch->is_whole ? 0 : ngx_recv_chain(c, chain, limit);
}

static ngx_int_t get_sibling(ngx_peer_connection_t *peer, void *data)
{
    const upstream_control *control = data;
    sibling_fetch *fetch = control->pause->fetch;
    ngx_connection_t *c = fetch->connection;
    fetch->connection = NULL;
    c->recv = replay;
    c->recv_chain = replay_chain;
    c->read->ready = 1;
    peer->connection = c;
    peer->sockaddr = &fetch->route.to.any;
    peer->socklen = fetch->route.to.len;
    peer->name = &fetch->label;
    return NGX_DONE;
}

static void free_sibling(ngx_peer_connection_t *peer, void *data, ngx_uint_t state)
{
    upstream_control *control = data;
    sibling_fetch *fetch = control->pause->fetch;
    fetch->connection = peer->connection;
    fetch->closes |= state != 0;
    peer->connection = NULL;
    fetch_end(fetch);
    if (state == 0)
        return;
    outlive_failure(control);
    control->events->rejected(control);
}

static ngx_int_t choose_sibling(ngx_http_request_t *r, ngx_http_upstream_srv_conf_t *servers)
{
    (void)servers;
    ngx_peer_connection_t *peer = &r->upstream->peer;
    peer->data = upstream_control_of(r);
    peer->get = get_sibling;
    peer->free = free_sibling;
    peer->tries = 0;
    return NGX_OK;
}

/* The copy never outlives the sibling's, nor what this site's own rules would give it. */
static void set_lifetime(upstream_control *control)
{
    const sibling_copy *copy = &control->pause->copy;
    ngx_http_upstream_t *u = control->upstream;
    ngx_http_cache_t *cache = control->request->cache;
    const time_t now = ngx_time();
    time_t own = cache->valid_sec;
    if (own <= now)
        own = now + ngx_http_file_cache_valid(control->site->cache_valid, u->headers_in.status_n);
    const bool is_kept = copy->keeps && control->pause->cacheable && copy->valid_sec >= now &&
                         (own > now || copy->was_cacheable);
    cache->valid_sec = own > now ? ngx_min(own, copy->valid_sec) : copy->valid_sec;
    if (copy->updating_sec >= 0) {
        cache->updating_sec = copy->updating_sec;
        cache->error_sec = copy->error_sec;
    }
    /*
     * nginx applies the client's Range and conditions only to a cacheable response. One that has
     * no lifetime gets that, and is still not stored.
     */
    if (!is_kept)
        cache->valid_sec = 0;
    u->cacheable = 1;
#if nginx_version >= 1023000
    u->headers_in.no_cache = 0;
    u->headers_in.expired = 0;
#endif
}

/* The first read gives the whole head. */
static ngx_int_t process_sibling_head(ngx_http_request_t *r)
{
    upstream_control *control = upstream_control_of(r);
    const ngx_uint_t http_version = r->http_version;
    const ngx_int_t result = control->process_header(r);
    r->http_version = http_version; /* the proxy module takes a bad status line for HTTP/0.9 */
    if (result != NGX_OK || control->upstream->headers_in.status_n == 0)
        return NGX_HTTP_UPSTREAM_INVALID_HEADER;
    set_lifetime(control);
    return NGX_OK;
}

void upstream_to_sibling(upstream_control *control, sibling_fetch *fetch, const sibling_copy *copy)
{
    static ngx_http_upstream_srv_conf_t sibling = {.peer.init = choose_sibling};
    upstream_pause *pause = control->pause;
    pause->state = UPSTREAM_TO_SIBLING;
    pause->fetch = fetch;
    pause->copy = *copy;
    use_own_conf(control, &sibling);
    pause->conf.next_upstream = 0;
    pause->conf.cache_use_stale = 0;
    pause->conf.cache_valid = NULL;
    pause->conf.limit_rate = 0;
    if (!fetch->is_whole && pause->conf.bufs.size < LARGE_BUFFER_BYTES) {
        pause->conf.bufs = (ngx_bufs_t){LARGE_BUFFERS, LARGE_BUFFER_BYTES};
        pause->conf.busy_buffers_size = 2 * LARGE_BUFFER_BYTES;
        pause->conf.temp_file_write_size = LARGE_BUFFERS * LARGE_BUFFER_BYTES;
    }
    control->request->cache->stale_error = 0;
    control->upstream->ssl = 0;
    control->upstream->process_header = process_sibling_head;
    ngx_http_upstream_init(control->request);
}

/* In place of the proxy module's callbacks. */

static ngx_int_t on_create_request(ngx_http_request_t *r)
{
    upstream_control *control = upstream_control_of(r);
    if (is_from_sibling(control)) {
        control->upstream->request_bufs = NULL;
        return NGX_OK;
    }
    if (control->pause) {
        restore(control);
    } else if (r->cache) {
        control->has_missed = true;
        if (control->events->missed(control)) {
            begin_pause(control);
            return NGX_OK;
        }
    }
    control->upstream->process_header = control->process_header;
    return control->create_request(r);
}

/* Only a response from the cache comes here. */
static ngx_int_t on_process_header(ngx_http_request_t *r)
{
    upstream_control *control = upstream_control_of(r);
    control->events->hit(control);
    return control->process_header(r);
}

static ngx_int_t on_input_filter_init(void *data)
{
    upstream_control *control = upstream_control_of(data);
    if (control->has_missed)
        control->events->responded(control);
    if (!is_from_sibling(control) || control->pause->copy.body_bytes < 0)
        return control->input_filter_init(data);

    /* A cache entry's head may say that it is chunked, but its body is stored plain. */
    ngx_http_upstream_headers_in_t *headers = &control->upstream->headers_in;
    headers->chunked = 0;
    headers->content_length_n = control->pause->copy.body_bytes;
    return control->input_filter_init(data);
}

static void on_finalize(ngx_http_request_t *r, ngx_int_t code)
{
    upstream_control *control = upstream_control_of(r);
    if (control->has_missed)
        control->events->finished(control, code);
    control->finalize_request(r, code);
}

ngx_int_t upstream_run(ngx_http_request_t *r, ngx_http_handler_pt proxy_handler,
                       const upstream_events *events, void *context)
{
    upstream_control *control = ngx_palloc(r->pool, sizeof *control);
    if (!control)
        return NGX_HTTP_INTERNAL_SERVER_ERROR;
    /* While `aio` is set, the handler prepares the upstream but does not start it. */
    r->aio = 1;
    const ngx_int_t result = proxy_handler(r);
    r->aio = 0;
    if (result != NGX_DONE)
        return result;

    ngx_http_upstream_t *u = r->upstream;
    *control = (upstream_control){.caches = *u->caches,
                                  .request = r,
                                  .upstream = u,
                                  .site = u->conf,
                                  .events = events,
                                  .context = context,
                                  .create_request = u->create_request,
                                  .process_header = u->process_header,
                                  .input_filter_init = u->input_filter_init,
                                  .finalize_request = u->finalize_request};
    u->caches = &control->caches;
    u->create_request = on_create_request;
    u->process_header = on_process_header;
    u->input_filter_init = on_input_filter_init;
    u->finalize_request = on_finalize;
    ngx_http_upstream_init(r);
    return NGX_DONE;
}
