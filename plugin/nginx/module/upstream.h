/*
 * Control of the proxy module's upstream, for which nginx has no hooks. The proxy module looks in
 * the cache, as always. On a miss the request can be paused, and then go on to the origin, or read
 * a sibling's copy as if the origin had sent it. doc/internals/nginx.md says how.
 */
#ifndef PLUGIN_NGINX_MODULE_UPSTREAM_H
#define PLUGIN_NGINX_MODULE_UPSTREAM_H

#include "plugin/nginx/module/fetch.h"

typedef struct upstream_control upstream_control;

/* What a sibling's response gives the cache. The response itself is what the fetch has left. */
typedef struct sibling_copy {
    off_t body_bytes; /* or -1 if its own head tells the length */
    time_t valid_sec;
    time_t updating_sec; /* both -1 to go by its head */
    time_t error_sec;
    bool was_cacheable; /* by the rules of an nginx like this one */
    bool keeps;
} sibling_copy;

typedef struct upstream_events {
    void (*hit)(upstream_control *control);
    /* The cache has no response. Returns true to pause, and `paused` then follows. */
    bool (*missed)(upstream_control *control);
    void (*paused)(upstream_control *control);
    /* The origin's head has come, and nginx has decided whether to store the response. */
    void (*responded)(upstream_control *control);
    /* nginx did not take the sibling's head. The request is paused again. */
    void (*rejected)(upstream_control *control);
    /* With the code that ends the upstream, if it missed. */
    void (*finished)(upstream_control *control, ngx_int_t code);
} upstream_events;

/* What a request needs once it has been paused. */
typedef struct upstream_pause {
    enum { UPSTREAM_PAUSED, UPSTREAM_TO_SIBLING, UPSTREAM_TO_ORIGIN } state;
    ngx_http_upstream_conf_t conf;
    ngx_http_upstream_resolved_t *resolved;
    ngx_array_t *states;
    ngx_uint_t state_count;
    bool ssl;
    bool cacheable;
    bool stale_error;
    sibling_fetch *fetch;
    sibling_copy copy;
} upstream_pause;

struct upstream_control {
    ngx_array_t caches; /* the upstream points here, which outlasts a module's context */
    ngx_http_request_t *request;
    ngx_http_upstream_t *upstream;
    ngx_http_upstream_conf_t *site;
    const upstream_events *events;
    void *context;         /* the caller's */
    upstream_pause *pause; /* `missed` gives it, to pause */
    bool has_missed;

    /* The proxy module's own. */
    ngx_int_t (*create_request)(ngx_http_request_t *r);
    ngx_int_t (*process_header)(ngx_http_request_t *r);
    ngx_int_t (*input_filter_init)(void *data);
    void (*finalize_request)(ngx_http_request_t *r, ngx_int_t code);
};

/* Runs the proxy module's content handler, and returns as that does. Any body is read by now. */
ngx_int_t upstream_run(ngx_http_request_t *r, ngx_http_handler_pt proxy_handler,
                       const upstream_events *events, void *context);
/* Of the request's last upstream, or NULL. */
upstream_control *upstream_control_of(const ngx_http_request_t *r);

/* Each of these ends a pause, and may end the request. */
void upstream_to_origin(upstream_control *control);
void upstream_to_sibling(upstream_control *control, sibling_fetch *fetch, const sibling_copy *copy);
void upstream_look_again(upstream_control *control);
/* As after an error that proxy_intercept_errors took. */
void upstream_to_error(upstream_control *control, ngx_uint_t status, time_t valid_sec);

#endif
