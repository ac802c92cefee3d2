#include "plugin/nginx/module/relay.h"

#include "plugin/nginx/module/resume.h"

/* For a streamed copy, which comes faster than most origins send. */
enum { LARGE_BUFFERS = 4, LARGE_BUFFER_BYTES = 64 << 10 };

/* nginx's upstream reads `connection`, which has no socket of its own. */
typedef struct copy_relay {
    ngx_connection_t connection;
    ngx_event_t read;
    ngx_event_t write;
    ngx_str_t label;

    upstream_control *control;
    sibling_fetch *fetch;
    const sibling_copy *copy;
    bool keeps;
    void (*on_cut)(sibling_fetch *fetch);
    bool is_cut;
    body_resume resume;
} copy_relay;

static copy_relay *relay_of(const ngx_http_request_t *r)
{
    return upstream_control_of(r)->pause->relay;
}

static void wake(copy_relay *relay)
{
    relay->read.ready = 1;
    ngx_post_event(&relay->read, &ngx_posted_events);
}

static void on_sibling_readable(sibling_fetch *fetch)
{
    wake(fetch->context);
}

static void on_origin_readable(body_resume *resume)
{
    wake(CONTAINER_OF(resume, copy_relay, resume));
}

static ssize_t read_body(copy_relay *relay, u_char *to, size_t size)
{
    if (relay->is_cut)
        return resume_read(&relay->resume, to, size);
    const ssize_t count = fetch_read(relay->fetch, to, size);
    if (count > 0)
        resume_note(&relay->resume, to, (size_t)count);
    if (count != NGX_ERROR)
        return count;
    relay->is_cut = true;
    relay->on_cut(relay->fetch);
    fetch_end(relay->fetch);
    return resume_begin(&relay->resume, relay->control->request) ? NGX_AGAIN : NGX_ERROR;
}

/* The upstream reads its head first, and has room for it. */
static ssize_t receive_head(ngx_connection_t *c, u_char *to, size_t size)
{
    const slice head = CONTAINER_OF(c, copy_relay, connection)->copy->entry.head;
    if (head.len > size)
        return NGX_ERROR;
    memcpy(to, head.at, head.len);
    return (ssize_t)head.len;
}

static ssize_t receive_body(ngx_connection_t *c, ngx_chain_t *chain, off_t limit)
{
    (void)limit;
    ssize_t total = 0;
    for (const ngx_chain_t *link = chain; link; link = link->next) {
        for (u_char *to = link->buf->last; to < link->buf->end;) {
            const ssize_t count = read_body(CONTAINER_OF(c, copy_relay, connection), to,
                                            (size_t)(link->buf->end - to));
            c->read->ready = count != NGX_AGAIN;
            if (count <= 0)
                return total > 0 ? total : count;
            to += count;
            total += count;
        }
    }
    return total;
}

static ngx_int_t send_nothing(void *context, ngx_chain_t *chain)
{
    (void)context, (void)chain;
    return NGX_OK;
}

static ngx_int_t get_peer(ngx_peer_connection_t *peer, void *data)
{
    copy_relay *relay = data;
    peer->connection = &relay->connection;
    peer->sockaddr = &relay->fetch->route.to.any;
    peer->socklen = relay->fetch->route.to.len;
    peer->name = &relay->label;
    return NGX_DONE;
}

static void free_peer(ngx_peer_connection_t *peer, void *data, ngx_uint_t state)
{
    (void)state;
    copy_relay *relay = data;
    peer->connection = NULL;
    cancel_event(&relay->read);
    cancel_event(&relay->write);
    relay->resume.readable = NULL;
    fetch_end(relay->fetch);
}

static ngx_int_t choose_peer(ngx_http_request_t *r, ngx_http_upstream_srv_conf_t *servers)
{
    (void)servers;
    ngx_peer_connection_t *peer = &r->upstream->peer;
    peer->data = relay_of(r);
    peer->get = get_peer;
    peer->free = free_peer;
    peer->tries = 0;
    return NGX_OK;
}

static ngx_int_t create_no_request(ngx_http_request_t *r)
{
    r->upstream->request_bufs = NULL;
    return NGX_OK;
}

static ngx_int_t process_head(ngx_http_request_t *r)
{
    copy_relay *relay = relay_of(r);
    ngx_http_upstream_t *u = r->upstream;
    ngx_http_cache_t *cache = r->cache;
    /* By one of these, the parser of HTTP/2 knows that the frames are from a cache file. */
    u->peer.connection = NULL;
    r->cached = 1;
    const ngx_int_t result = relay->control->process_header(r);
    r->cached = 0;
    u->peer.connection = &relay->connection;
    if (result != NGX_OK)
        return NGX_ERROR;
    /*
     * nginx applies the client's Range and conditions only to a cacheable response. One that has
     * no lifetime gets that, and is still not stored.
     */
    const ngx_http_file_cache_header_t *fields = &relay->copy->entry.fields;
    u->cacheable = 1;
    cache->valid_sec = relay->keeps ? fields->valid_sec : 0;
    cache->updating_sec = fields->updating_sec;
    cache->error_sec = fields->error_sec;
    cache->valid_msec = fields->valid_msec;
    return NGX_OK;
}

/* A stored body is plain, whatever its head says, and whatever the protocol. */
static ngx_int_t begin_body(void *data)
{
    ngx_http_request_t *r = data;
    copy_relay *relay = relay_of(r);
    ngx_http_upstream_t *u = r->upstream;
    relay->connection.fd = (ngx_socket_t)-1;
    cancel_event(&relay->read);
    u->pipe->input_filter = ngx_event_pipe_copy_input_filter;
    u->pipe->length = relay->copy->body_bytes;
    if (u->cacheable)
        memcpy(u->buffer.start + offsetof(ngx_http_file_cache_header_t, date),
               &relay->copy->entry.fields.date, sizeof(time_t));
    relay->control->events->responded(relay->control);
    return NGX_OK;
}

static void set_buffers(ngx_http_upstream_conf_t *conf)
{
    const size_t size = ngx_max(ngx_max(conf->bufs.size, conf->buffer_size), LARGE_BUFFER_BYTES);
    conf->bufs = (ngx_bufs_t){LARGE_BUFFERS, size};
    conf->busy_buffers_size = 2 * size;
    conf->temp_file_write_size = LARGE_BUFFERS * size;
}

void relay_begin(upstream_control *control, sibling_fetch *fetch, const sibling_copy *copy,
                 bool keeps, void (*on_cut)(sibling_fetch *fetch))
{
    static ngx_http_upstream_srv_conf_t servers = {.peer.init = choose_peer};
    ngx_http_request_t *r = control->request;
    copy_relay *relay = ngx_palloc(r->pool, sizeof *relay);
    if (!relay) {
        upstream_to_error(control, NGX_HTTP_INTERNAL_SERVER_ERROR, 0);
        return;
    }
    /* nginx asks the socket for its error before it reads. The client's serves for that. */
    *relay = (copy_relay){.connection = {.fd = r->connection->fd,
                                         .read = &relay->read,
                                         .write = &relay->write,
                                         .recv = receive_head,
                                         .recv_chain = receive_body,
                                         .pool = r->pool,
                                         .tcp_nodelay = NGX_TCP_NODELAY_DISABLED},
                          .read = {.data = &relay->connection, .ready = 1},
                          .write = {.data = &relay->connection, .write = 1, .ready = 1},
                          .label = {fetch->route.label_len, fetch->route.label},
                          .control = control,
                          .fetch = fetch,
                          .copy = copy,
                          .keeps = keeps,
                          .on_cut = on_cut};
    resume_init(&relay->resume, copy, fetch->is_whole, on_origin_readable);
    fetch->readable = on_sibling_readable;
    fetch->context = relay;

    ngx_http_upstream_conf_t *conf = upstream_use_servers(control, &servers);
    conf->next_upstream = conf->cache_use_stale = 0;
    conf->intercept_errors = 0;
    conf->cache_valid = NULL;
    conf->limit_rate = 0;
    conf->preserve_output = 0;
    conf->ignore_headers |= copy->is_exact ? NGX_HTTP_UPSTREAM_IGN_EXPIRES : 0;
    if (!fetch->is_whole)
        set_buffers(conf);

    ngx_http_upstream_t *u = control->upstream;
    u->ssl = 0;
    u->create_request = create_no_request;
    u->process_header = process_head;
    u->input_filter_init = begin_body;
    u->output.output_filter = send_nothing;
    control->cache->stale_error = 0;
    control->pause->state = UPSTREAM_TO_SIBLING;
    control->pause->relay = relay;
    r->preserve_body = 1; /* for the origin, should it have to send the rest */
    ngx_http_upstream_init(r);
}
