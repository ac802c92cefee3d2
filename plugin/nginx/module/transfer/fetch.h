/*
 * One request to a sibling's proxy. A response is read whole before any of it is used, so that a
 * failure costs only time. One that is large or takes long is handed over after its head.
 */
#ifndef PLUGIN_NGINX_MODULE_TRANSFER_FETCH_H
#define PLUGIN_NGINX_MODULE_TRANSFER_FETCH_H

#include "plugin/nginx/module/transfer/messages.h"
#include "plugin/nginx/module/transfer/pool.h"

typedef enum fetch_result {
#define REASON(name, text, fix) FETCH_##name,
#include "plugin/nginx/module_feed/reasons.def"
#undef REASON
    FETCH_OK,
} fetch_result;

const char *fetch_result_name(fetch_result result);

typedef struct fetch_limits {
    ngx_msec_t silence_ms;  /* the longest wait for the next byte */
    ngx_msec_t handover_ms; /* `done` is called within this time */
    /* The whole body may take half of this longer than the origin would at the next rate. */
    ngx_msec_t budget_ms;
    double origin_bytes_per_ms;
} fetch_limits;

typedef struct sibling_fetch sibling_fetch;

struct sibling_fetch {
    /* The caller sets these. */
    sibling_route route;
    ngx_str_t request;
    fetch_limits limits;
    ngx_log_t *log;
    /* FETCH_OK means that a response has come, of any status. */
    void (*done)(sibling_fetch *fetch, fetch_result result);
    /* After that, fetch_read() has something new to say. */
    void (*readable)(sibling_fetch *fetch);
    void *context;

    /* The caller may read these after `done`. */
    char *bytes; /* the head, and as much of the body as has come, with no chunks */
    size_t len;
    size_t taken;             /* fetch_read() goes on from here, and the caller may move it */
    int64_t answered_unix_ms; /* when the head came, or soon after the request if that was late */
    int64_t received_bytes;   /* of the body */
    bool is_whole;            /* nothing is left on the connection */
    fetch_result failure;     /* why fetch_read() failed */

    ngx_connection_t *connection;
    bool is_reused;
    bool is_handed_over;
    bool closes;
    bool is_arriving; /* the sibling can be no faster than the origin */
    size_t sent_bytes;
    size_t capacity;
    size_t head_bytes;  /* 0 until the head has come */
    size_t least_bytes; /* that must have come before it is handed over */
    int64_t body_bytes; /* or HTTP_ABSENT if it is chunked */
    chunk_decoder chunks;
    ngx_msec_t began_ms;
    ngx_msec_t heard_ms; /* when the present wait began */
    ngx_msec_t waited_ms;
    bool is_waiting;
};

/* False if no connection can be opened. Otherwise `done` is called later, unless it is ended. */
bool fetch_start(sibling_fetch *fetch);
/* Frees the response and gives up the connection. It may be called at any time, and again. */
void fetch_end(sibling_fetch *fetch);

/* As recv(): a count, 0 at the response's end, NGX_AGAIN until `readable`, or NGX_ERROR. */
ssize_t fetch_read(sibling_fetch *fetch, u_char *to, size_t size);

#endif
