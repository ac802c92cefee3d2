#include "plugin/nginx/module/trial.h"

slice trial_request(upstream_control *control)
{
    ngx_http_request_t *r = control->request;
    ngx_http_upstream_t spare = *control->upstream;
    spare.conf = control->site;
    spare.cache_status = NGX_HTTP_CACHE_MISS;
    spare.request_bufs = NULL;
    r->upstream = &spare;
    const bool is_made =
        control->location->protocol == NGINX_HTTP && control->create_request(r) == NGX_OK;
    r->upstream = control->upstream;
    if (!is_made || !spare.request_bufs)
        return slice_of("");
    const ngx_buf_t *made = spare.request_bufs->buf;
    const slice head = {(const char *)made->pos, (size_t)(made->last - made->pos)};
    slice rest = head;
    return slice_has(slice_until(&rest, '\n'), " HTTP/1.") ? head : slice_of("");
}

/* A variable keeps its first value, and some depend on the response. */
static bool is_exempt(ngx_http_request_t *r, ngx_array_t *no_cache)
{
    const ngx_http_core_main_conf_t *core = ngx_http_get_module_main_conf(r, ngx_http_core_module);
    const size_t bytes = core->variables.nelts * sizeof *r->variables;
    ngx_http_variable_value_t *own = r->variables;
    ngx_http_variable_value_t *spare = no_cache ? malloc(bytes + 1) : NULL;
    if (!spare)
        return no_cache != NULL;
    r->variables = memcpy(spare, own, bytes);
    const bool result = ngx_http_test_predicates(r, no_cache) != NGX_OK;
    r->variables = own;
    free(spare);
    return result;
}

static bool is_cacheable(const ngx_http_upstream_t *u)
{
#if nginx_version >= 1023000
    if (u->headers_in.no_cache || u->headers_in.expired)
        return false;
#endif
    const bool redirects = u->headers_in.x_accel_redirect &&
                           !(u->conf->ignore_headers & NGX_HTTP_UPSTREAM_IGN_XA_REDIRECT);
    return u->cacheable && u->buffering && !redirects;
}

static void read_result(ngx_http_request_t *r, trial_result *result)
{
    const ngx_http_upstream_t *u = r->upstream;
    const ngx_http_upstream_headers_in_t *headers = &u->headers_in;
    const time_t lifetime_s = ngx_http_file_cache_valid(u->conf->cache_valid, headers->status_n);
    const bool has_validators =
        headers->status_n == NGX_HTTP_OK || headers->status_n == NGX_HTTP_PARTIAL_CONTENT;
    *result = (trial_result){
        .status = headers->status_n,
        .content_length = headers->chunked ? -1 : headers->content_length_n,
        .is_cacheable = is_cacheable(u),
        .is_exempt = is_exempt(r, u->conf->no_cache),
        .valid_sec = r->cache->valid_sec != 0 || lifetime_s == 0 ? r->cache->valid_sec
                                                                 : ngx_time() + lifetime_s,
        .updating_sec = r->cache->updating_sec,
        .error_sec = r->cache->error_sec,
        .last_modified = has_validators ? headers->last_modified_time : -1,
        .etag = has_validators && headers->etag ? slice_of_str(headers->etag->value) : slice_of(""),
        .vary = slice_of_str(r->cache->vary)};
}

static bool parse(const upstream_control *control, ngx_http_upstream_t *u)
{
    ngx_http_request_t *r = control->request;
    u->headers_in =
        (ngx_http_upstream_headers_in_t){.content_length_n = -1, .last_modified_time = -1};
    if (ngx_list_init(&u->headers_in.headers, r->pool, 8, sizeof(ngx_table_elt_t)) != NGX_OK ||
        ngx_list_init(&u->headers_in.trailers, r->pool, 1, sizeof(ngx_table_elt_t)) != NGX_OK)
        return false;
    u->process_header = control->process_header;
    return control->reinit_request(r) == NGX_OK && u->process_header(r) == NGX_OK &&
           u->buffer.pos == u->buffer.last;
}

bool trial_response(upstream_control *control, slice head, ngx_uint_t ignored, trial_result *result)
{
    ngx_http_request_t *r = control->request;
    ngx_http_upstream_conf_t conf = *control->site;
    conf.ignore_headers |=
        ignored | NGX_HTTP_UPSTREAM_IGN_XA_LIMIT_RATE | NGX_HTTP_UPSTREAM_IGN_XA_CHARSET;
    ngx_http_upstream_state_t state = {0};
    ngx_array_t states = {&state, 1, sizeof state, 1, r->pool};
    ngx_http_cache_t cache = {.file_cache = control->cache->file_cache};
    ngx_event_pipe_t pipe = {0};
    u_char *start = writable(head.at);
    ngx_http_upstream_t spare = {
        .conf = &conf,
        .state = &state,
        .pipe = &pipe,
        .buffer = {.start = start, .pos = start, .last = start + head.len, .end = start + head.len},
        .cache_status = NGX_HTTP_CACHE_MISS,
        .cacheable = 1,
        .buffering = 1};

    ngx_array_t *own_states = r->upstream_states;
    const ngx_uint_t http_version = r->http_version;
    r->upstream = &spare;
    r->cache = &cache;
    r->upstream_states = &states;
    r->cached = 1; /* or the parser of HTTP/2 would look for a connection */
    const bool is_parsed = parse(control, &spare);
    r->cached = 0;
    if (is_parsed)
        read_result(r, result);
    control->reinit_request(r);
    r->upstream = control->upstream;
    r->cache = control->cache;
    r->upstream_states = own_states;
    r->http_version = http_version; /* the proxy module takes a bad status line for HTTP/0.9 */
    return is_parsed && result->status >= NGX_HTTP_OK && result->status != NGX_HTTP_NOT_MODIFIED;
}
