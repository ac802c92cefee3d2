/* What a caching location does between its cache and the origin. */
#ifndef PLUGIN_NGINX_MODULE_MISS_H
#define PLUGIN_NGINX_MODULE_MISS_H

#include "plugin/nginx/module/api.h"

/* In place of the proxy module's. */
ngx_int_t miss_content_handler(ngx_http_request_t *r);

/* The sibling that gave this request its response, or NULL. */
const char *miss_sibling_name(const ngx_http_request_t *r);

#endif
