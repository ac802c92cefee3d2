/* A worker's connections to the siblings' proxies. Idle ones give way when nginx runs short. */
#ifndef PLUGIN_NGINX_MODULE_POOL_H
#define PLUGIN_NGINX_MODULE_POOL_H

#include "plugin/nginx/module/siblings.h"

/* An idle connection, or NULL. */
ngx_connection_t *pool_take(const sibling_route *route, ngx_log_t *log);
/* A new one, which may still be connecting. NULL on failure. */
ngx_connection_t *pool_connect(const sibling_route *route, ngx_str_t *label, ngx_log_t *log);

/* Takes a connection that is between responses. */
void pool_put(ngx_connection_t *c, const sibling_route *route);
void pool_close(ngx_connection_t *c);

#endif
