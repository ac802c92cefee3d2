/* TLS between modules. The siblings' port takes it beside plain HTTP, which other proxies speak. */
#ifndef PLUGIN_NGINX_MODULE_TRANSFER_TLS_H
#define PLUGIN_NGINX_MODULE_TRANSFER_TLS_H

#include "plugin/nginx/api.h"

typedef struct ngx_ssl_s tls_client;

/* Trusts the certificates in this file, or the "system"'s. NULL after logging why not. */
tls_client *tls_client_new(ngx_conf_t *cf, ngx_str_t authorities);

typedef bool server_test(const ngx_http_conf_ctx_t *server);
/* Lets each `listen ... ssl` take plain HTTP too, if its default server passes the test. */
void tls_allow_plain(const ngx_cycle_t *cycle, server_test *test);

/*
 * Starts the handshake with a sibling, whose certificate must be for `host`. NGX_OK, NGX_ERROR, or
 * NGX_AGAIN if `done` is to follow.
 */
ngx_int_t tls_begin(ngx_connection_t *c, tls_client *client, const char *host,
                    ngx_connection_handler_pt done);
bool tls_is_established(const ngx_connection_t *c);
/* Whether a client of the site was asked for a certificate. */
bool tls_verifies_client(const ngx_connection_t *c);
/* Before any connection is closed. */
void tls_end(ngx_connection_t *c);

#endif
