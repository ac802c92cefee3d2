/*
 * One request to a sibling's proxy. The response is read whole before any of it is used, so that a
 * failure can still go to the origin. Only a large one is left on its connection after its head.
 */
#ifndef PLUGIN_NGINX_MODULE_FETCH_H
#define PLUGIN_NGINX_MODULE_FETCH_H

#include "plugin/nginx/module/messages.h"
#include "plugin/nginx/module/siblings.h"

typedef enum fetch_result {
#define REASON(name, text, fix) FETCH_##name,
#include "plugin/nginx/module_feed/reasons.def"
#undef REASON
    FETCH_OK,
} fetch_result;

const char *fetch_result_name(fetch_result result);

typedef struct sibling_fetch sibling_fetch;

struct sibling_fetch {
    /* The caller sets these. */
    sibling_route route;
    ngx_str_t label;
    ngx_str_t request;
    ngx_msec_t silence_ms; /* the longest wait for the next byte */
    ngx_msec_t limit_ms;   /* the longest wait in all */
    ngx_log_t *log;
    /* FETCH_OK means that a response has come, of any status. */
    void (*done)(sibling_fetch *fetch, fetch_result result);

    ngx_connection_t *connection;
    bool is_reused;
    size_t sent_bytes;
    ngx_msec_t began_ms;
    int64_t answered_unix_ms; /* when the head came, or soon after the request if that was late */

    char *bytes;
    size_t len;
    size_t capacity;
    size_t taken;         /* by fetch_read() */
    size_t head_bytes;    /* 0 until the head has come */
    uint64_t total_bytes; /* of the response, or 0 if it is chunked */
    size_t least_bytes;   /* that must have come before the rest may be streamed */
    bool closes;
    chunk_scanner chunks;
    bool is_whole;
};

/* False if no connection can be opened. Otherwise `done` is called later, unless it is ended. */
bool fetch_start(sibling_fetch *fetch);
/* Frees the response and gives up the connection. It may be called at any time, and again. */
void fetch_end(sibling_fetch *fetch);

/* Takes up to `size` of the bytes that have been read already. */
size_t fetch_read(sibling_fetch *fetch, u_char *to, size_t size);

#endif
