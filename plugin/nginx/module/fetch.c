#include "plugin/nginx/module/fetch.h"

#include "plugin/nginx/module/pool.h"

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

void fetch_end(sibling_fetch *f)
{
    if (f->connection && f->is_whole && !f->closes)
        pool_put(f->connection, &f->route);
    else if (f->connection)
        pool_close(f->connection);
    f->connection = NULL;
    free_bytes(f);
}

size_t fetch_read(sibling_fetch *f, u_char *to, size_t size)
{
    const size_t count = ngx_min(size, f->len - f->taken);
    if (count == 0)
        return 0;
    memcpy(to, f->bytes + f->taken, count);
    f->taken += count;
    if (f->taken == f->len)
        free_bytes(f);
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
    f->closes = head.closes;
    if (head.content_length != HTTP_ABSENT) {
        f->total_bytes = head.bytes + (uint64_t)head.content_length;
        return head.is_chunked ? PARSE_INVALID : PARSE_DONE;
    }
    if (head.is_chunked)
        return PARSE_DONE;
    /* A body that ends with the connection cannot be told from one that was cut. */
    f->total_bytes = f->len;
    f->closes = true;
    return head.status == NGX_HTTP_OK ? PARSE_INVALID : PARSE_DONE;
}

static parse_result find_end(sibling_fetch *f)
{
    if (f->total_bytes == 0) {
        const slice body = slice_from((slice){f->bytes, f->len}, f->head_bytes);
        const parse_result result = chunks_scan(&f->chunks, body);
        if (result != PARSE_DONE)
            return result;
        f->total_bytes = f->head_bytes + f->chunks.next;
    }
    f->is_whole = f->len == f->total_bytes;
    return f->is_whole ? PARSE_DONE : f->len < f->total_bytes ? PARSE_MORE : PARSE_INVALID;
}

/* PARSE_DONE once it is whole, or is to be streamed. With PARSE_MORE there is room to read. */
static parse_result digest_bytes(sibling_fetch *f)
{
    parse_result result = f->head_bytes > 0 ? PARSE_DONE : read_head(f);
    if (result == PARSE_DONE)
        result = find_end(f);
    if (result != PARSE_MORE || f->len < f->capacity)
        return result;

    /* One byte more than the response shows a sibling that sends too much. */
    const uint64_t wanted = f->total_bytes > 0 ? f->total_bytes + 1 : 2 * f->capacity;
    const uint64_t body_bytes = (f->total_bytes > 0 ? f->total_bytes : f->len) - f->least_bytes;
    const bool streams = f->head_bytes > 0 && (body_bytes >= STREAM_FROM_BYTES ||
                                               buffered_bytes + wanted > MAX_WORKER_BYTES);
    if (streams && f->len >= f->least_bytes)
        return PARSE_DONE;
    return grow(f, streams ? f->least_bytes : (size_t)wanted) ? PARSE_MORE : PARSE_INVALID;
}

static void finish(sibling_fetch *f, fetch_result result)
{
    if (f->connection && f->connection->read->timer_set)
        ngx_del_timer(f->connection->read);
    f->done(f, result);
}

static void on_event(ngx_event_t *event);

static void wait_for_sibling(sibling_fetch *f)
{
    ngx_event_t *read = f->connection->read;
    ngx_add_timer(read, f->silence_ms);
    if (ngx_handle_read_event(read, 0) != NGX_OK ||
        ngx_handle_write_event(f->connection->write, 0) != NGX_OK)
        finish(f, FETCH_unreachable);
}

static bool use_connection(sibling_fetch *f, ngx_connection_t *c)
{
    f->connection = c;
    if (!c)
        return false;
    f->sent_bytes = 0;
    c->data = f;
    c->read->handler = c->write->handler = on_event;
    ngx_add_timer(c->read, f->silence_ms);
    if (c->write->ready) {
        ngx_post_event(c->write, &ngx_posted_events);
    }
    return true;
}

/* A sibling may close an idle connection just as it is used, so that gets a second try. */
static void on_closed(sibling_fetch *f)
{
    if (f->len > 0) {
        finish(f, FETCH_invalid);
        return;
    }
    if (f->is_reused) {
        f->is_reused = false;
        pool_close(f->connection);
        if (use_connection(f, pool_connect(&f->route, &f->label, f->log)))
            return;
    }
    finish(f, FETCH_unreachable);
}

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

static void receive(sibling_fetch *f)
{
    ngx_connection_t *c = f->connection;
    while (c->read->ready) {
        const ssize_t count = c->recv(c, (u_char *)f->bytes + f->len, f->capacity - f->len);
        if (count == NGX_AGAIN)
            break;
        if (count <= 0) {
            on_closed(f);
            return;
        }
        f->len += (size_t)count;
        const parse_result result = digest_bytes(f);
        if (result != PARSE_MORE) {
            finish(f, result == PARSE_DONE ? FETCH_OK : FETCH_invalid);
            return;
        }
    }
    wait_for_sibling(f);
}

static void on_event(ngx_event_t *event)
{
    const ngx_connection_t *c = event->data;
    sibling_fetch *f = c->data;
    if (event->timedout || ngx_current_msec - f->began_ms > f->limit_ms)
        finish(f, FETCH_timeout);
    else if (!send_request(f))
        on_closed(f);
    else
        receive(f);
}

bool fetch_start(sibling_fetch *f)
{
    f->began_ms = ngx_current_msec;
    f->head_bytes = f->least_bytes = 0;
    f->total_bytes = 0;
    f->chunks = (chunk_scanner){0};
    f->is_whole = false;
    if (!grow(f, FIRST_BYTES))
        return false;
    ngx_connection_t *idle = pool_take(&f->route, f->log);
    f->is_reused = idle != NULL;
    return use_connection(f, idle ? idle : pool_connect(&f->route, &f->label, f->log));
}
