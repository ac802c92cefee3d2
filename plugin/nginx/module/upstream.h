/*
 * Control of a caching location's upstream, for which nginx has no hooks. nginx looks in the cache,
 * as always. On a miss the request can be paused, and then go on to the origin or look again.
 * doc/internals/nginx.md says how.
 */
#ifndef PLUGIN_NGINX_MODULE_UPSTREAM_H
#define PLUGIN_NGINX_MODULE_UPSTREAM_H

#include "plugin/nginx/module/settings.h"

typedef struct upstream_control upstream_control;

typedef struct upstream_events {
    /* The response comes from the cache, fresh or stale. */
    void (*hit)(upstream_control *control);
    /* The cache has no fresh response. Returns true to pause, and `paused` then follows. */
    bool (*missed)(upstream_control *control);
    void (*paused)(upstream_control *control);
    /* The origin has failed a request that asked to hear of it, which is paused again. */
    void (*failed)(upstream_control *control);
    /* A response's head has come, and nginx has decided whether to store the response. */
    void (*responded)(upstream_control *control);
    /* With the code that ends the upstream, if it missed. */
    void (*finished)(upstream_control *control, ngx_int_t code);
} upstream_events;

typedef struct origin_failure {
    ngx_uint_t status; /* that the client would get, or 0 if nothing has failed */
    ngx_uint_t kind;   /* its bit in proxy_cache_use_stale */
} origin_failure;

/* What a request needs once it has been paused. */
typedef struct upstream_pause {
    enum {
        UPSTREAM_PAUSED,
        UPSTREAM_TO_SIBLING,
        UPSTREAM_TO_ORIGIN,
        UPSTREAM_TO_CACHE,
        UPSTREAM_FAILING
    } state;
    ngx_http_upstream_conf_t conf;
    ngx_http_upstream_resolved_t *resolved;
    ngx_array_t *states;
    ngx_uint_t state_count;
    bool reports_failure;
    origin_failure failure;
    ngx_recv_pt recv; /* of the origin's connection, while its error response is held */
    void *relay;
} upstream_pause;

struct upstream_control {
    ngx_array_t caches; /* the upstream points here, which outlasts a module's context */
    /* An internal redirect changes the request's own upstream, cache and location at any time. */
    ngx_http_request_t *request;
    ngx_http_upstream_t *upstream;
    ngx_http_cache_t *cache; /* NULL until it has missed */
    ngx_http_upstream_conf_t *site;
    location_settings *location;

    const upstream_events *events;
    void *context;         /* the caller's */
    upstream_pause *pause; /* `missed` gives it, to pause */
    bool is_second_look;

    /* Those of the protocol's module. */
    ngx_int_t (*create_request)(ngx_http_request_t *r);
    ngx_int_t (*reinit_request)(ngx_http_request_t *r);
    ngx_int_t (*process_header)(ngx_http_request_t *r);
    ngx_int_t (*input_filter_init)(void *data);
    void (*finalize_request)(ngx_http_request_t *r, ngx_int_t code);
};

/*
 * Runs the location's own content handler, and returns as that does. It gives the upstream that the
 * handler has prepared, for the caller to start; or NULL if there is none, or it is of no known
 * kind.
 */
ngx_int_t upstream_prepare(ngx_http_request_t *r, ngx_http_upstream_t **u);
/* The same, and starts the upstream under control. Any body is read by now. */
ngx_int_t upstream_run(ngx_http_request_t *r, const upstream_events *events, void *context);
/* Of the request's last upstream, or NULL. */
upstream_control *upstream_control_of(const ngx_http_request_t *r);

/* Each of these ends a pause, and may end the request. */
void upstream_to_origin(upstream_control *control, bool reports_failure);
/* Serves the expired copy that the lookup found. */
void upstream_to_stale(upstream_control *control);
/* Starts afresh, under a new control with the same context. */
void upstream_look_again(upstream_control *control);
/* As after an error that proxy_intercept_errors took. It is cached unless `valid_sec` is 0. */
void upstream_to_error(upstream_control *control, ngx_uint_t status, time_t valid_sec);
/* After `failed`, lets the failure take its course. */
void upstream_to_failure(upstream_control *control);

/* Gives the upstream a copy of the site's settings, by which it starts with no lookup. */
ngx_http_upstream_conf_t *upstream_use_servers(upstream_control *control,
                                               ngx_http_upstream_srv_conf_t *servers);

#endif
