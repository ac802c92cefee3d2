/* The siblings' port. It answers from the shared zones alone. */
#ifndef PLUGIN_NGINX_MODULE_SERVE_H
#define PLUGIN_NGINX_MODULE_SERVE_H

#include "plugin/nginx/api.h"

/* For the first phase, so that none of the http block's rules for clients applies to siblings. */
ngx_int_t serve_phase_handler(ngx_http_request_t *r);

#endif
