/*
 * What the site's own rules would make of a request or a response. nginx's module for the protocol
 * does the work, on a copy of the paused upstream, and the request is left as it was.
 */
#ifndef PLUGIN_NGINX_MODULE_TRIAL_H
#define PLUGIN_NGINX_MODULE_TRIAL_H

#include "plugin/nginx/module/upstream.h"

/* The head of the request to the origin. It is empty unless that is HTTP/1. */
slice trial_request(upstream_control *control);

typedef struct trial_result {
    ngx_uint_t status;
    off_t content_length; /* or -1 */
    bool is_cacheable;    /* by its headers */
    bool is_exempt;       /* by proxy_no_cache */
    time_t valid_sec;     /* if it had just come from the origin; 0 if it has no lifetime */
    time_t updating_sec;
    time_t error_sec;
    time_t last_modified;
    slice etag;
    slice vary;
} trial_result;

/* False if nginx does not take `head` as one whole head. `ignored` adds to proxy_ignore_headers. */
bool trial_response(upstream_control *control, slice head, ngx_uint_t ignored,
                    trial_result *result);

#endif
