/* One HTTP/1.0 request to the proxy on this host, whose response is read line by line. */
#ifndef PLUGIN_NET_HTTP_FETCH_H
#define PLUGIN_NET_HTTP_FETCH_H

#include <uv.h>

#include "plugin/net/ip.h"

typedef struct http_fetch http_fetch;

typedef struct http_fetch_options {
    ip_address from;
    ip_address to;
    uint16_t port;
    const char *path;
    const char *headers[2];   /* "Name: value" or NULL. No others are sent, not even Host. */
    uint64_t idle_timeout_ms; /* how long to wait for the next byte */
    /* Gets each line of a 200's body. Without it, a HEAD is sent, and ends at the status line. */
    void (*on_line)(void *context, slice line);
    /* Called once, and the fetch is then gone. `status` is 0 if none came; `error` is libuv's. */
    void (*on_end)(void *context, unsigned status, int error);
    void *context;
} http_fetch_options;

/* Copies the options, and never calls back before it returns. NULL when out of memory. */
http_fetch *http_fetch_start(uv_loop_t *loop, const http_fetch_options *options);
/* Ends it without calling back. Accepts NULL. */
void http_fetch_cancel(http_fetch *f);

#endif
