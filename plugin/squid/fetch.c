#include "plugin/squid/fetch.h"

#include <stdlib.h>

#include "digest/util/splitter.h"

struct fetch {
    fetch_plan plan;
    uv_tcp_t socket;
    uv_timer_t silence;
    uv_connect_t connecting;
    uv_write_t writing;
    int error; /* what the timer will report */
    bool ended;

    unsigned status;
    bool in_body;
    splitter lines;
    char piece[1 << 14];
    char request[];
};

static void on_timer_closed(uv_handle_t *timer)
{
    fetch *f = timer->data;
    splitter_free(&f->lines);
    free(f);
}

static void on_socket_closed(uv_handle_t *socket)
{
    uv_close((uv_handle_t *)&((fetch *)socket->data)->silence, on_timer_closed);
}

void fetch_cancel(fetch *f)
{
    if (!f)
        return;
    f->ended = true;
    uv_timer_stop(&f->silence);
    uv_close((uv_handle_t *)&f->socket, on_socket_closed);
}

static void end(fetch *f, int error)
{
    if (f->ended)
        return;
    fetch_cancel(f);
    f->plan.on_end(f->plan.context, f->status, error);
}

static void on_silence(uv_timer_t *timer)
{
    fetch *f = timer->data;
    end(f, f->error);
}

static void take_line(fetch *f, slice line)
{
    uint64_t status;
    if (f->in_body) {
        f->plan.on_line(f->plan.context, line);
    } else if (f->status) {
        f->in_body = line.len == 0;
    } else if (slice_starts(slice_word(&line), "HTTP/") &&
               slice_to_uint(slice_word(&line), 10, &status) && status > 0 && status < 1000) {
        f->status = (unsigned)status;
        if (status != 200 || !f->plan.on_line)
            end(f, 0);
    } else {
        end(f, UV_EPROTO);
    }
}

static void lend_buffer(uv_handle_t *socket, size_t suggested, uv_buf_t *buffer)
{
    (void)suggested;
    fetch *f = socket->data;
    *buffer = uv_buf_init(f->piece, sizeof f->piece);
}

static void on_read(uv_stream_t *socket, ssize_t count, const uv_buf_t *buffer)
{
    fetch *f = socket->data;
    if (count < 0) {
        end(f, count == UV_EOF && f->status ? 0 : (int)count);
        return;
    }
    uv_timer_start(&f->silence, on_silence, f->plan.silence_ms, 0);
    slice piece = {buffer->base, (size_t)count};
    for (slice line; !f->ended && splitter_next(&f->lines, &piece, &line);)
        take_line(f, line);
}

static void on_connected(uv_connect_t *connecting, int error)
{
    uv_stream_t *socket = connecting->handle;
    fetch *f = socket->data;
    const uv_buf_t request = {f->request, strlen(f->request)};
    if (!error && !f->ended)
        error = uv_write(&f->writing, socket, &request, 1, NULL);
    if (!error && !f->ended)
        error = uv_read_start(socket, lend_buffer, on_read);
    if (error)
        end(f, error);
}

fetch *fetch_start(uv_loop_t *loop, const fetch_plan *plan)
{
    fetch *f = calloc(1, sizeof *f + strlen(plan->request) + 1);
    if (!f)
        return NULL;
    f->plan = *plan;
    memcpy(f->request, plan->request, strlen(plan->request) + 1);
    uv_tcp_init(loop, &f->socket);
    uv_timer_init(loop, &f->silence);
    f->socket.data = f->silence.data = f;
    int error = uv_tcp_bind(&f->socket, (const struct sockaddr *)plan->from, 0);
    if (!error)
        error = uv_tcp_connect(&f->connecting, &f->socket, (const struct sockaddr *)plan->to,
                               on_connected);
    f->error = error ? error : UV_ETIMEDOUT;
    uv_update_time(loop);
    uv_timer_start(&f->silence, on_silence, error ? 0 : plan->silence_ms, 0);
    return f;
}
