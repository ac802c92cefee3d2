#include "plugin/nginx/module/transfer/fetch.h"

#include "plugin/nginx/module/transfer/tls.h"

enum {
    FIRST_BYTES = 16 << 10,
    STREAM_FROM_BYTES = 10000000,
    MAX_WORKER_BYTES = 128 << 20,
    /* A lifetime counts from when its head came, but no later than this after the request. */
    MAX_TRANSIT_MS = 500,
};

/* In all of this worker's fetches. Past the limit, smaller responses are streamed too. */
static size_t buffered_bytes;

const char *fetch_result_name(fetch_result result)
{
    static const char *const names[] = {
#define REASON(name, text, fix) #name,
#include "plugin/nginx/module_feed/reasons.def"
#undef REASON
        "fetched"};
    return names[result];
}

static bool grow(sibling_fetch *f, size_t capacity)
{
    char *bytes = realloc(f->bytes, capacity);
    if (!bytes)
        return false;
    buffered_bytes += capacity - f->capacity;
    f->bytes = bytes;
    f->capacity = capacity;
    return true;
}

static void free_bytes(sibling_fetch *f)
{
    buffered_bytes -= f->capacity;
    free(f->bytes);
    f->bytes = NULL;
    f->len = f->capacity = f->taken = 0;
}

static void release_connection(sibling_fetch *f)
{
    if (f->connection && f->is_whole && !f->closes)
        pool_put(f->connection, &f->route);
    else if (f->connection)
        pool_close(f->connection);
    f->connection = NULL;
}

void fetch_end(sibling_fetch *f)
{
    release_connection(f);
    free_bytes(f);
}

/* Progress. Only the time spent waiting for the sibling counts, not that spent on a slow client. */

static ngx_msec_t silence_limit_ms(const sibling_fetch *f)
{
    const fetch_limits *limits = &f->limits;
    return f->is_arriving ? limits->budget_ms : ngx_min(limits->silence_ms, limits->budget_ms / 2);
}

static bool is_too_slow(const sibling_fetch *f)
{
    const fetch_limits *limits = &f->limits;
    if (f->is_arriving || f->is_whole || f->waited_ms < limits->budget_ms / 5)
        return false;
    const double received = (double)f->received_bytes;
    double lost_ms = (double)f->waited_ms - received / limits->origin_bytes_per_ms;
    if (f->received_bytes > 0 && f->body_bytes != HTTP_ABSENT)
        lost_ms *= (double)f->body_bytes / received;
    return lost_ms > (double)limits->budget_ms / 2;
}

/* Past this, what has come is handed over. Without a head there is nothing to hand over. */
static ngx_msec_int_t time_to_handover_ms(const sibling_fetch *f)
{
    const bool has_head = f->head_bytes > 0 && f->len >= f->least_bytes;
    return (ngx_msec_int_t)(f->began_ms + f->limits.handover_ms / (has_head ? 2 : 1) -
                            ngx_current_msec);
}

static void set_timer(sibling_fetch *f)
{
    if (!f->is_waiting)
        f->heard_ms = ngx_current_msec;
    f->is_waiting = true;
    ngx_msec_int_t wait_ms = (ngx_msec_int_t)(f->heard_ms + silence_limit_ms(f) - ngx_current_msec);
    if (!f->is_handed_over)
        wait_ms = ngx_min(wait_ms, time_to_handover_ms(f));
    ngx_event_t *read = f->connection->read;
    if (read->timer_set)
        ngx_del_timer(read);
    ngx_add_timer(read, (ngx_msec_t)ngx_max(wait_ms, 1));
}

/* Receiving. */

static ssize_t fail(sibling_fetch *f, fetch_result result)
{
    f->failure = result;
    return NGX_ERROR;
}

/* A count above 0, NGX_AGAIN or NGX_ERROR. */
static ssize_t receive(sibling_fetch *f, char *to, size_t size)
{
    ngx_connection_t *c = f->connection;
    const ssize_t count = c->read->ready ? c->recv(c, (u_char *)to, size) : NGX_AGAIN;
    if (count > 0) {
        f->waited_ms += f->is_waiting ? ngx_current_msec - f->heard_ms : 0;
        f->is_waiting = false;
        return count;
    }
    if (count != NGX_AGAIN)
        return fail(f, f->len > 0 || f->is_handed_over ? FETCH_invalid : FETCH_unreachable);
    if (f->is_waiting && ngx_current_msec - f->heard_ms >= silence_limit_ms(f))
        return fail(f, FETCH_timeout);
    if (is_too_slow(f))
        return fail(f, FETCH_slow);
    if (ngx_handle_read_event(c->read, 0) != NGX_OK ||
        ngx_handle_write_event(c->write, 0) != NGX_OK)
        return fail(f, FETCH_unreachable);
    set_timer(f);
    return NGX_AGAIN;
}

/* Gives how many of these bytes are the body's, now at their start, or NGX_ERROR. */
static ssize_t take_body(sibling_fetch *f, char *bytes, size_t len)
{
    parse_result result;
    if (f->body_bytes == HTTP_ABSENT) {
        result = chunks_decode(&f->chunks, bytes, &len);
    } else {
        const int64_t left = f->body_bytes - f->received_bytes - (int64_t)len;
        result = left > 0 ? PARSE_MORE : left == 0 ? PARSE_DONE : PARSE_INVALID;
    }
    if (result == PARSE_INVALID)
        return fail(f, FETCH_invalid);
    f->received_bytes += (int64_t)len;
    f->is_whole = result == PARSE_DONE;
    if (f->is_whole)
        release_connection(f);
    return (ssize_t)len;
}

ssize_t fetch_read(sibling_fetch *f, u_char *to, size_t size)
{
    if (f->taken < f->len) {
        const size_t count = ngx_min(size, f->len - f->taken);
        memcpy(to, f->bytes + f->taken, count);
        f->taken += count;
        if (f->taken == f->len)
            free_bytes(f);
        return (ssize_t)count;
    }
    ssize_t count = f->failure == FETCH_OK ? 0 : NGX_ERROR;
    while (count == 0 && !f->is_whole) {
        count = receive(f, (char *)to, size);
        if (count > 0)
            count = take_body(f, (char *)to, (size_t)count);
    }
    return count;
}

static parse_result read_head(sibling_fetch *f)
{
    response_head head;
    const parse_result result = response_head_parse((slice){f->bytes, f->len}, &head);
    if (result != PARSE_DONE)
        return result;
    const ngx_msec_t waited_ms = ngx_current_msec - f->began_ms;
    f->answered_unix_ms = unix_now_ms();
    if (waited_ms > MAX_TRANSIT_MS)
        f->answered_unix_ms -= (int64_t)(waited_ms - MAX_TRANSIT_MS);
    f->head_bytes = head.bytes;
    f->least_bytes = head.bytes + (size_t)head.entry.head_bytes;
    f->is_arriving = head.entry.is_arriving;
    f->closes = head.closes;
    f->body_bytes = head.content_length;
    if ((head.content_length != HTTP_ABSENT) != head.is_chunked)
        return PARSE_DONE;
    /* A body that ends with the connection cannot be told from one that was cut. */
    f->body_bytes = (int64_t)(f->len - head.bytes);
    f->closes = true;
    return head.is_chunked || head.status == NGX_HTTP_OK ? PARSE_INVALID : PARSE_DONE;
}

/* Takes bytes that were read to the end of the buffer. */
static bool take_buffered(sibling_fetch *f, size_t count)
{
    if (f->head_bytes == 0) {
        f->len += count;
        const parse_result result = read_head(f);
        if (result != PARSE_DONE)
            return result == PARSE_MORE;
        count = f->len - f->head_bytes;
        f->len = f->head_bytes;
    }
    const ssize_t taken = take_body(f, f->bytes + f->len, count);
    f->len += taken > 0 ? (size_t)taken : 0;
    return taken >= 0;
}

/* The room that the buffer should have next, or 0 if the rest is to be streamed. */
static size_t wanted_capacity(const sibling_fetch *f)
{
    const bool has_length = f->head_bytes > 0 && f->body_bytes != HTTP_ABSENT;
    /* One byte more than the response shows a sibling that sends too much. */
    const uint64_t wanted =
        has_length ? f->head_bytes + (uint64_t)f->body_bytes + 1 : 2 * f->capacity;
    const bool streams =
        f->head_bytes > 0 && ((has_length ? wanted : f->len) > STREAM_FROM_BYTES + f->least_bytes ||
                              buffered_bytes + wanted > MAX_WORKER_BYTES);
    return !streams ? (size_t)wanted : f->len < f->least_bytes ? f->least_bytes : 0;
}

/* NGX_OK once it is to be handed over. */
static ngx_int_t fill_buffer(sibling_fetch *f)
{
    while (!f->is_whole) {
        if (f->len == f->capacity) {
            const size_t capacity = wanted_capacity(f);
            if (capacity == 0)
                return NGX_OK;
            if (!grow(f, capacity))
                return fail(f, FETCH_invalid);
        }
        const ssize_t count = receive(f, f->bytes + f->len, f->capacity - f->len);
        if (count == NGX_AGAIN && time_to_handover_ms(f) <= 0)
            return f->head_bytes > 0 && f->len >= f->least_bytes ? NGX_OK : fail(f, FETCH_timeout);
        if (count < 0)
            return count;
        if (!take_buffered(f, (size_t)count))
            return fail(f, FETCH_invalid);
    }
    return f->len >= f->least_bytes ? NGX_OK : fail(f, FETCH_invalid);
}

/* The connection. */

static bool send_request(sibling_fetch *f)
{
    ngx_connection_t *c = f->connection;
    while (f->sent_bytes < f->request.len && c->write->ready) {
        const ssize_t count =
            c->send(c, f->request.data + f->sent_bytes, f->request.len - f->sent_bytes);
        if (count < 0)
            return count == NGX_AGAIN;
        f->sent_bytes += (size_t)count;
    }
    return true;
}

static void on_event(ngx_event_t *event);

static void on_handshake(ngx_connection_t *c)
{
    c->read->handler = c->write->handler = on_event;
    sibling_fetch *f = c->data;
    if (!tls_is_established(c))
        f->failure = c->read->timedout ? FETCH_timeout : FETCH_tls;
    on_event(c->read);
}

static bool use_connection(sibling_fetch *f, ngx_connection_t *c)
{
    f->connection = c;
    if (!c)
        return false;
    f->sent_bytes = 0;
    f->failure = FETCH_OK;
    c->data = f;
    c->read->handler = c->write->handler = on_event;
    set_timer(f);
    if (c->write->ready) {
        ngx_post_event(c->write, &ngx_posted_events);
    }
    return true;
}

static ngx_int_t advance(sibling_fetch *f)
{
    ngx_connection_t *c = f->connection;
    if (f->failure != FETCH_OK)
        return NGX_ERROR;
    if (f->route.tls && !tls_is_established(c) && c->write->ready) {
        if (c->read->pending_eof || c->write->error)
            return fail(f, FETCH_unreachable);
        const ngx_int_t result = tls_begin(c, f->route.tls, f->route.host, on_handshake);
        if (result != NGX_OK)
            return result == NGX_AGAIN ? NGX_AGAIN : fail(f, FETCH_tls);
    }
    return send_request(f) ? fill_buffer(f) : fail(f, FETCH_unreachable);
}

static void on_event(ngx_event_t *event)
{
    const ngx_connection_t *c = event->data;
    sibling_fetch *f = c->data;
    event->timedout = 0;
    if (f->is_handed_over) {
        if (!event->write)
            f->readable(f);
        return;
    }
    const ngx_int_t result = advance(f);
    if (result == NGX_AGAIN)
        return;
    /* A sibling may close an idle connection just as it is used, so that gets a second try. */
    if (f->failure == FETCH_unreachable && f->is_reused) {
        f->is_reused = false;
        release_connection(f);
        if (use_connection(f, pool_connect(&f->route, f->log)))
            return;
    }
    f->is_handed_over = true;
    if (f->failure != FETCH_OK)
        release_connection(f);
    f->done(f, f->failure);
}

bool fetch_start(sibling_fetch *f)
{
    *f = (sibling_fetch){f->route, f->request,  f->limits,  f->log,
                         f->done,  f->readable, f->context, .began_ms = ngx_current_msec};
    if (!grow(f, FIRST_BYTES))
        return false;
    ngx_connection_t *idle = pool_take(&f->route, f->log);
    f->is_reused = idle != NULL;
    return use_connection(f, idle ? idle : pool_connect(&f->route, f->log));
}
