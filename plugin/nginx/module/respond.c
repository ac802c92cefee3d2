#include "plugin/nginx/module/respond.h"

#include "plugin/nginx/module/arriving.h"

enum { OWN_HEADERS_BYTES = 512, POLL_MS = 20 };

ngx_buf_t *respond_begin(ngx_http_request_t *r, ngx_uint_t status, size_t more_bytes)
{
    ngx_buf_t *head = ngx_create_temp_buf(r->pool, OWN_HEADERS_BYTES + more_bytes);
    if (!head)
        return NULL;
    r->headers_out.status = status;
    respond_put(head, "HTTP/1.1 %ui %s\r\n", status,
                status == NGX_HTTP_OK          ? "OK"
                : status == NGX_HTTP_FORBIDDEN ? "Forbidden"
                                               : "Not Cached");
    return head;
}

void respond_put(ngx_buf_t *head, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    head->last = ngx_vslprintf(head->last, head->end, format, arguments);
    va_end(arguments);
}

/* A file that is still arriving. Its writer may be another worker, so it is polled. */

typedef struct growing_body {
    ngx_http_request_t *request;
    cache_entry entry;
    off_t sent_bytes;
    bool is_whole;
    ngx_event_t poll;
    u_char frame[NGX_OFF_T_LEN + sizeof "\r\n\r\n\r\n"];
    ngx_buf_t buffers[2];
} growing_body;

/* A chunk's line also ends the data before it. */
static ngx_int_t send_part(growing_body *g, off_t count)
{
    const off_t from = g->entry.times.body_start + g->sent_bytes;
    const bool is_chunked = g->entry.body_bytes == HTTP_ABSENT;
    const bool is_last = is_chunked ? count == 0 : g->sent_bytes + count == g->entry.body_bytes;
    u_char *end = ngx_sprintf(g->frame, "%s%xO\r\n%s", g->sent_bytes > 0 ? "\r\n" : "", count,
                              is_last ? "\r\n" : "");
    g->buffers[0] = (ngx_buf_t){.pos = g->frame, .last = end, .memory = 1};
    g->buffers[1] = (ngx_buf_t){.flush = 1, .last_buf = is_last};
    if (count > 0)
        g->buffers[1] = (ngx_buf_t){.file = g->entry.file,
                                    .file_pos = from,
                                    .file_last = from + count,
                                    .in_file = 1,
                                    .flush = 1,
                                    .last_buf = is_last};
    g->sent_bytes += count;
    ngx_chain_t data = {&g->buffers[1]};
    ngx_chain_t framed = {&g->buffers[0], &data};
    const ngx_int_t result = ngx_http_output_filter(g->request, is_chunked ? &framed : &data);
    return result == NGX_ERROR ? NGX_ERROR : is_last ? NGX_OK : NGX_AGAIN;
}

static ngx_int_t wait_for_sibling(ngx_http_request_t *r)
{
    const ngx_http_core_loc_conf_t *core = ngx_http_get_module_loc_conf(r, ngx_http_core_module);
    ngx_add_timer(r->connection->write, core->send_timeout);
    return ngx_handle_write_event(r->connection->write, 0) == NGX_OK ? NGX_AGAIN : NGX_ERROR;
}

/* NGX_AGAIN until the last part has gone to nginx's filters. */
static ngx_int_t send_more(growing_body *g)
{
    ngx_http_request_t *r = g->request;
    ngx_connection_t *c = r->connection;
    if (c->write->timedout || (!r->aio && ngx_http_output_filter(r, NULL) == NGX_ERROR))
        return NGX_ERROR;
    if (r->buffered || c->buffered)
        return wait_for_sibling(r);
    if (c->write->timer_set)
        ngx_del_timer(c->write);
    const download_state state =
        g->is_whole ? DOWNLOAD_WHOLE : arriving_state(settings_of(r), g->entry.download);
    g->is_whole = state == DOWNLOAD_WHOLE;
    ngx_file_info_t info;
    if (ngx_fd_info(g->entry.file->fd, &info) == NGX_FILE_ERROR)
        return NGX_ERROR;
    const off_t count = ngx_file_size(&info) - g->entry.times.body_start - g->sent_bytes;
    ngx_add_timer(&g->poll, POLL_MS);
    if (count > 0 || (g->is_whole && g->entry.body_bytes <= 0))
        return send_part(g, count);
    return state == DOWNLOAD_ARRIVING ? NGX_AGAIN : NGX_ERROR;
}

static void on_writable(ngx_http_request_t *r)
{
    growing_body *g = ngx_http_get_module_ctx(r, ngx_http_peerd_module);
    const ngx_int_t result = send_more(g);
    if (result == NGX_AGAIN)
        return;
    cancel_event(&g->poll);
    ngx_http_finalize_request(r, result);
}

static void on_poll(ngx_event_t *event)
{
    ngx_http_request_t *r = CONTAINER_OF(event, growing_body, poll)->request;
    ngx_connection_t *c = r->connection;
    on_writable(r);
    ngx_http_run_posted_requests(c);
}

static void stop_polling(void *poll)
{
    cancel_event(poll);
}

static ngx_int_t follow_download(ngx_http_request_t *r, const cache_entry *entry)
{
    ngx_http_cleanup_t *cleanup = ngx_http_cleanup_add(r, 0);
    growing_body *g = ngx_palloc(r->pool, sizeof *g);
    if (!cleanup || !g)
        return NGX_ERROR;
    *g = (growing_body){r, *entry, .poll = own_event(on_poll, r->connection->log)};
    cleanup->handler = stop_polling;
    cleanup->data = &g->poll;
    ngx_http_set_ctx(r, g, ngx_http_peerd_module);
    r->read_event_handler = ngx_http_test_reading;
    r->write_event_handler = on_writable;
    r->main->count++;
    ngx_post_event(&g->poll, &ngx_posted_events);
    return NGX_DONE;
}

static ngx_chain_t *append(ngx_http_request_t *r, ngx_chain_t *last, ngx_buf_t part)
{
    ngx_chain_t *link = last ? ngx_alloc_chain_link(r->pool) : NULL;
    ngx_buf_t *buffer = link ? ngx_alloc_buf(r->pool) : NULL;
    if (!buffer)
        return NULL;
    *buffer = part;
    *link = (ngx_chain_t){buffer};
    return last->next = link;
}

static ngx_buf_t in_memory(slice text)
{
    return (ngx_buf_t){.pos = writable(text.at), .last = writable(text.at + text.len), .memory = 1};
}

ngx_int_t respond_with(ngx_http_request_t *r, ngx_buf_t *head, slice prefix,
                       const cache_entry *entry)
{
    const off_t file_bytes = entry && entry->file ? entry->body_bytes : 0;
    const bool has_body = r->method != NGX_HTTP_HEAD;
    if (ngx_exiting || r->http_version < NGX_HTTP_VERSION_11)
        r->keepalive = 0;
    if (file_bytes == HTTP_ABSENT)
        respond_put(head, "Transfer-Encoding: chunked\r\n");
    else
        respond_put(head, "Content-Length: %O\r\n", (off_t)prefix.len + file_bytes);
    respond_put(head, "%s\r\n", r->keepalive ? "" : "Connection: close\r\n");
    r->header_sent = 1;
    r->header_size = (size_t)(head->last - head->pos);
    r->limit_rate = 0;
    r->limit_rate_set = 1;

    ngx_chain_t out = {head};
    ngx_chain_t *last = &out;
    const bool is_prefix_a_chunk = has_body && prefix.len > 0 && file_bytes == HTTP_ABSENT;
    if (is_prefix_a_chunk)
        respond_put(head, "%xz\r\n", prefix.len);
    if (has_body && prefix.len > 0)
        last = append(r, last, in_memory(prefix));
    if (is_prefix_a_chunk)
        last = append(r, last, in_memory(slice_of("\r\n")));
    const bool grows = has_body && file_bytes != 0 && entry->download != 0;
    if (has_body && file_bytes != 0 && !grows)
        last = append(r, last,
                      (ngx_buf_t){.file = entry->file,
                                  .file_pos = entry->times.body_start,
                                  .file_last = entry->times.body_start + file_bytes,
                                  .in_file = 1});
    if (!last || ngx_tcp_nodelay(r->connection) != NGX_OK)
        return NGX_ERROR;
    last->buf->flush = grows;
    last->buf->last_buf = !grows;
    const ngx_int_t result = ngx_http_output_filter(r, &out);
    return grows && result != NGX_ERROR ? follow_download(r, entry) : result;
}

ngx_int_t respond_without(ngx_http_request_t *r, ngx_uint_t status, const char *name, slice vary)
{
    ngx_buf_t *head = respond_begin(r, status, vary.len);
    if (!head)
        return NGX_ERROR;
    respond_put(head, "Date: %V\r\n", &ngx_cached_http_time);
    if (vary.len > 0)
        respond_put(head, "%s: %*s\r\n", name, NGX_SLICE(vary));
    return respond_with(r, head, slice_of(""), NULL);
}
