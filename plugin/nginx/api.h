/* nginx's own headers, and conversions between its types and ours. */
#ifndef PLUGIN_NGINX_API_H
#define PLUGIN_NGINX_API_H

#include <nginx.h>
#include <ngx_config.h>
#include <ngx_core.h>
#include <ngx_http.h>

#include "digest/core/slice.h"

#define CONTAINER_OF(pointer, type, member) \
    ((type *)(void *)((char *)(pointer) - (offsetof(type, member))))

/* For "%*s" in nginx's own formats. */
#define NGX_SLICE(s) (s).len, (s).at

static inline slice slice_of_str(ngx_str_t text)
{
    return (slice){text.len > 0 ? (const char *)text.data : "", text.len};
}

/* For nginx's interfaces, which take no const. */
static inline void *writable(const void *pointer)
{
    return (union {
               const void *given;
               void *taken;
           }){pointer}
        .taken;
}

/* Its `at` is NULL when out of memory. */
static inline slice slice_in_pool(ngx_pool_t *pool, slice text)
{
    char *copy = ngx_pnalloc(pool, text.len + 1);
    return (slice){copy ? memcpy(copy, text.at, text.len) : NULL, text.len};
}

/* An event for a timer or the posted queue. nginx's debug log takes its data for a connection. */
static inline ngx_event_t own_event(ngx_event_handler_pt handler, ngx_log_t *log)
{
    static ngx_connection_t none = {.fd = -1};
    return (ngx_event_t){.data = &none, .handler = handler, .log = log};
}

static inline void cancel_event(ngx_event_t *event)
{
    if (event->timer_set)
        ngx_del_timer(event);
    if (event->posted) {
        ngx_delete_posted_event(event);
    }
}

/* Unix time, as of this turn of the event loop. */
static inline int64_t unix_now_ms(void)
{
    const ngx_time_t *now = ngx_timeofday();
    return (int64_t)now->sec * 1000 + (int64_t)now->msec;
}

/* Steps through a request's headers. */
typedef struct header_cursor {
    const ngx_list_part_t *part;
    ngx_uint_t index;
} header_cursor;

static inline const ngx_table_elt_t *header_next(header_cursor *cursor)
{
    while (cursor->part && cursor->index == cursor->part->nelts)
        *cursor = (header_cursor){cursor->part->next};
    return cursor->part ? (const ngx_table_elt_t *)cursor->part->elts + cursor->index++ : NULL;
}

static inline const ngx_table_elt_t *request_header(const ngx_http_request_t *r, slice name)
{
    header_cursor cursor = {&r->headers_in.headers.part};
    for (const ngx_table_elt_t *h; (h = header_next(&cursor));)
        if (h->key.len == name.len && strncasecmp((char *)h->key.data, name.at, name.len) == 0)
            return h;
    return NULL;
}

/* Empty if there is none. */
static inline slice request_value(const ngx_http_request_t *r, const char *name)
{
    const ngx_table_elt_t *header = request_header(r, slice_of(name));
    return header ? slice_of_str(header->value) : slice_of("");
}

#endif
