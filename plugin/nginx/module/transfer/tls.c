#include "plugin/nginx/module/transfer/tls.h"

#include "plugin/net/ip.h"

#if NGX_HTTP_SSL

enum { TLS_HANDSHAKE = 0x16, POOL_BYTES = 256, MAX_CHAIN_DEPTH = 8 };

tls_client *tls_client_new(ngx_conf_t *cf, ngx_str_t authorities)
{
    ngx_pool_cleanup_t *cleanup = ngx_pool_cleanup_add(cf->pool, sizeof(ngx_ssl_t));
    if (!cleanup)
        return NULL;
    ngx_ssl_t *ssl = cleanup->data;
    *ssl = (ngx_ssl_t){.log = cf->log};
    if (ngx_ssl_create(ssl, NGX_SSL_TLSv1_2 | NGX_SSL_TLSv1_3, NULL) != NGX_OK)
        return NULL;
    cleanup->handler = ngx_ssl_cleanup_ctx;
    if (slice_is(slice_of_str(authorities), "system"))
        return SSL_CTX_set_default_verify_paths(ssl->ctx) == 1 ? ssl : NULL;
    return ngx_ssl_trusted_certificate(cf, ssl, &authorities, MAX_CHAIN_DEPTH) == NGX_OK ? ssl
                                                                                         : NULL;
}

static server_test *allows_plain;
/* nginx's own handler for a new connection's first bytes. */
static ngx_event_handler_pt begin_handshake;

static void on_first_bytes(ngx_event_t *event)
{
    const ngx_connection_t *c = event->data;
    ngx_http_connection_t *connection = c->data;
    u_char first;
    /* nginx reads such a request, and would then refuse it for the lack of TLS. */
    if (recv(c->fd, &first, 1, MSG_PEEK) == 1 && first != TLS_HANDSHAKE)
        connection->ssl = 0;
    begin_handshake(event);
}

static void on_connection(ngx_connection_t *c)
{
    const bool is_ready = c->read->ready;
    c->read->ready = 0;
    ngx_http_init_connection(c);
    if (c->destroyed)
        return;
    const ngx_http_connection_t *connection = c->data;
    if (allows_plain(connection->conf_ctx) && connection->ssl && !connection->proxy_protocol) {
        begin_handshake = c->read->handler;
        c->read->handler = on_first_bytes;
    }
    c->read->ready = is_ready;
    if (is_ready) {
        ngx_post_event(c->read, &ngx_posted_events);
    }
}

static bool serves_tls(const ngx_listening_t *listening)
{
    const ngx_http_port_t *port = listening->servers;
    for (ngx_uint_t i = 0; i < port->naddrs; i++) {
        const ngx_http_addr_conf_t *address = listening->sockaddr->sa_family == AF_INET6
                                                  ? &((ngx_http_in6_addr_t *)port->addrs)[i].conf
                                                  : &((ngx_http_in_addr_t *)port->addrs)[i].conf;
        if (allows_plain(address->default_server->ctx) && address->ssl)
            return true;
    }
    return false;
}

void tls_allow_plain(const ngx_cycle_t *cycle, server_test *test)
{
    allows_plain = test;
    ngx_listening_t *listening = cycle->listening.elts;
    for (ngx_uint_t i = 0; i < cycle->listening.nelts; i++)
        if (listening[i].handler == ngx_http_init_connection && listening[i].type == SOCK_STREAM &&
            serves_tls(&listening[i]))
            listening[i].handler = on_connection;
}

static bool expect_host(SSL *ssl, const char *host)
{
    SSL_set_verify(ssl, SSL_VERIFY_PEER, NULL);
    SSL_set_hostflags(ssl, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
    ip_address ip;
    if (ip_parse(slice_of(host), &ip))
        return X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl), host) == 1;
    return SSL_set1_host(ssl, host) == 1 &&
           SSL_ctrl(ssl, SSL_CTRL_SET_TLSEXT_HOSTNAME, TLSEXT_NAMETYPE_host_name, writable(host)) ==
               1;
}

ngx_int_t tls_begin(ngx_connection_t *c, tls_client *client, const char *host,
                    ngx_connection_handler_pt done)
{
    c->pool = ngx_create_pool(POOL_BYTES, c->log);
    if (!c->pool || ngx_tcp_nodelay(c) != NGX_OK ||
        ngx_ssl_create_connection(client, c, NGX_SSL_CLIENT) != NGX_OK ||
        !expect_host(c->ssl->connection, host))
        return NGX_ERROR;
    c->ssl->handler = done;
    c->log_error = NGX_ERROR_ERR;
    return ngx_ssl_handshake(c);
}

bool tls_is_established(const ngx_connection_t *c)
{
    return c->ssl && c->ssl->handshaked && SSL_get_verify_result(c->ssl->connection) == X509_V_OK;
}

bool tls_verifies_client(const ngx_connection_t *c)
{
    return c->ssl && SSL_get_verify_mode(c->ssl->connection) != SSL_VERIFY_NONE;
}

void tls_end(ngx_connection_t *c)
{
    if (!c->ssl)
        return;
    c->ssl->no_wait_shutdown = c->ssl->no_send_shutdown = 1;
    ngx_ssl_shutdown(c);
}

#else

tls_client *tls_client_new(ngx_conf_t *cf, ngx_str_t authorities)
{
    (void)authorities;
    ngx_log_error(NGX_LOG_EMERG, cf->log, 0,
                  "peerd_tls_ca needs an nginx with ngx_http_ssl_module");
    return NULL;
}

void tls_allow_plain(const ngx_cycle_t *cycle, server_test *test)
{
    (void)cycle, (void)test;
}

ngx_int_t tls_begin(ngx_connection_t *c, tls_client *client, const char *host,
                    ngx_connection_handler_pt done)
{
    (void)c, (void)client, (void)host, (void)done;
    return NGX_ERROR;
}

bool tls_is_established(const ngx_connection_t *c)
{
    (void)c;
    return false;
}

bool tls_verifies_client(const ngx_connection_t *c)
{
    (void)c;
    return false;
}

void tls_end(ngx_connection_t *c)
{
    (void)c;
}

#endif
