/* A worker's connections to the siblings' proxies. Idle ones give way when nginx runs short. */
#ifndef PLUGIN_NGINX_MODULE_TRANSFER_POOL_H
#define PLUGIN_NGINX_MODULE_TRANSFER_POOL_H

#include "plugin/net/ip.h"
#include "plugin/nginx/api.h"

typedef struct sibling_route {
    socket_address to;
    socket_address from;   /* its length is 0 to let the kernel choose */
    struct ngx_ssl_s *tls; /* NULL for plain HTTP */
    const char *host;      /* that its certificate is for; the offer owns it */
    u_char label[NGX_SOCKADDR_STRLEN];
    size_t label_len;
} sibling_route;

/* An idle connection, or NULL. */
ngx_connection_t *pool_take(const sibling_route *route, ngx_log_t *log);
/* A new one, which may still be connecting. NULL on failure. */
ngx_connection_t *pool_connect(const sibling_route *route, ngx_log_t *log);

/* Takes a connection that is between responses. */
void pool_put(ngx_connection_t *c, const sibling_route *route);
void pool_close(ngx_connection_t *c);

#endif
