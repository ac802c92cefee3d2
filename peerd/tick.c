/* The periodic work of all the parts. */
#include "peerd/node/events.h"
#include "peerd/parts.h"

/* A tick follows any input within TICK_MS. With no input, log or drain, they are rarer. */
enum { TICK_MS = 25, IDLE_TICK_MS = 250 };

/* One slice of everything that takes long. Lookups are answered between slices. */
static void on_work(uv_idle_t *work)
{
    parts *p = work->data;
    bool more = cd_publisher_work(p->node.publisher);
    more |= feeds_poll(&p->feeds);
    more |= node_sweep(&p->node);
    more |= node_review_copies(&p->node);
    if (p->state)
        more |= state_work(p->state);
    node_publish(&p->node);
    if (more)
        uv_idle_start(work, on_work);
    else
        uv_idle_stop(work);
}

/* A sibling that is not connected just now will be. */
static void count_readers(parts *p)
{
    const size_t streams = server_stream_count(p->server);
    const size_t expected = mesh_reader_count(p->mesh);
    const size_t count = streams > expected ? streams : expected;
    cd_publisher_set_readers(p->node.publisher, (uint32_t)count);
}

static void on_tick(uv_timer_t *tick)
{
    parts *p = tick->data;
    p->ticked_ms = uv_now(&p->loop);
    const bool is_polling = feeds_follow_logs(&p->feeds) || drain_has_begun(p->drain);
    uv_timer_start(tick, on_tick, is_polling ? TICK_MS : IDLE_TICK_MS, 0);
    node_tick(&p->node);
    mesh_tick(p->mesh);
    drain_service_tick(p->drain);
    server_tick(p->server);
    count_readers(p);
    status_tick(&p->status);
    savings_file_tick(&p->savings_file);
    if (!uv_is_active((uv_handle_t *)&p->work))
        on_work(&p->work);
}

static void send_messages(parts *p)
{
    purge_service_work(p->purges);
    if (p->state)
        state_save_purges(p->state);
    channel_flush(mesh_channel(p->mesh));
}

/* Readers are woken once for each turn of the loop, so that a burst of patches shares a packet. */
static void on_before_sleep(uv_prepare_t *before_sleep)
{
    parts *p = before_sleep->data;
    if (p->node.journal_grew)
        server_wake_readers(p->server);
    p->node.journal_grew = false;
    send_messages(p);
}

/* Somebody waits for these messages, so they go ahead of timers and long work. */
static void on_after_input(uv_check_t *after_input)
{
    parts *p = after_input->data;
    send_messages(p);
    const uint64_t since_ms = uv_now(&p->loop) - p->ticked_ms;
    uv_timer_start(&p->tick, on_tick, since_ms < TICK_MS ? TICK_MS - since_ms : 0, 0);
}

void tick_start(parts *p)
{
    p->tick.data = p->work.data = p->before_sleep.data = p->after_input.data = p;
    uv_timer_init(&p->loop, &p->tick);
    uv_idle_init(&p->loop, &p->work);
    uv_prepare_init(&p->loop, &p->before_sleep);
    uv_check_init(&p->loop, &p->after_input);
    uv_check_start(&p->after_input, on_after_input);
    uv_timer_start(&p->tick, on_tick, 0, 0);
    uv_prepare_start(&p->before_sleep, on_before_sleep);
}

void tick_stop(parts *p)
{
    uv_close((uv_handle_t *)&p->tick, NULL);
    uv_close((uv_handle_t *)&p->work, NULL);
    uv_close((uv_handle_t *)&p->before_sleep, NULL);
    uv_close((uv_handle_t *)&p->after_input, NULL);
}
