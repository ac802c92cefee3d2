#include "plugin/nginx/module/link.h"

#include "plugin/client/connection.h"
#include "plugin/nginx/module/siblings.h"

enum {
    RECONNECT_MS = 100,
    REFUSED_RECONNECT_MS = 5000,
    POLL_MS = 1000,
    LATER_MS = 20,
    HITS_LATER_MS = 500,
    LATER_BYTES = 32 << 10,
    MAX_QUEUE_BYTES = 1 << 20,
    MAX_LINE_BYTES = NGINX_MAX_URL_LEN + 256,
};

static struct {
    const main_settings *settings;
    slice announcement;
    const link_listener *listener;
    ngx_log_t *log;

    peerd_connection peerd;
    ngx_connection_t *watched; /* NULL while closed */
    enum { PURGES_UNKNOWN, PURGES_FOLLOWED, PURGES_NOT_SENT } purges;
    bool is_silent;
    bool is_polling;
    bool has_logged_outage;
    ngx_event_t tick;
    ngx_event_t flush;
    ngx_event_t flush_hits;

    ngx_rbtree_key_t last_id;
    ngx_rbtree_t acquires;
    ngx_rbtree_node_t sentinel;
    ngx_queue_t refreshing;
} worker;

bool link_is_ready(void)
{
    return worker.watched && !worker.is_silent;
}

bool link_is_greeted(void)
{
    return worker.watched && worker.peerd.greeted == GREETING_RETURNED;
}

bool link_follows_purges(void)
{
    return worker.purges == PURGES_FOLLOWED;
}

/* Sending. */

static bool queue_line(const char *format, va_list arguments)
{
    if (!worker.watched)
        return false;
    u_char line[MAX_LINE_BYTES];
    *ngx_vslprintf(line, line + sizeof line - 1, format, arguments) = '\0';
    return connection_queue(&worker.peerd, (const char *)line, slice_of(""));
}

/* The lines of one turn of the event loop share a write. */
static void flush_soon(void)
{
    if (!worker.flush.posted) {
        ngx_post_event(&worker.flush, &ngx_posted_events);
    }
}

static bool send_line(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const bool is_queued = queue_line(format, arguments);
    va_end(arguments);
    flush_soon();
    return is_queued;
}

void link_send(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    queue_line(format, arguments);
    va_end(arguments);
    flush_soon();
}

static void queue_for_later(ngx_event_t *flush, ngx_msec_t delay_ms, const char *format,
                            va_list arguments)
{
    /* Half of the queue is kept for the lines that matter more. */
    const size_t unsent_bytes = connection_unsent_bytes(&worker.peerd);
    if (!worker.watched || unsent_bytes > MAX_QUEUE_BYTES / 2)
        return;
    queue_line(format, arguments);
    if (unsent_bytes >= LATER_BYTES && worker.watched->write->ready)
        flush_soon();
    else if (!flush->timer_set)
        ngx_add_timer(flush, delay_ms);
}

void link_send_later(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    queue_for_later(&worker.flush, LATER_MS, format, arguments);
    va_end(arguments);
}

void link_send_hits(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    queue_for_later(&worker.flush_hits, HITS_LATER_MS, format, arguments);
    va_end(arguments);
}

bool link_send_now(const char *command, slice argument)
{
    if (worker.purges == PURGES_UNKNOWN || !connection_queue(&worker.peerd, command, argument))
        return false;
    flush_soon(); /* which sees to the rest, or to a failure */
    return connection_send(&worker.peerd) != IO_FAILED;
}

/* Queries. */

uint64_t link_new_id(void)
{
    return ++worker.last_id;
}

static void forget(link_query *query)
{
    query->is_pending = false;
    if (query->timer.timer_set)
        ngx_del_timer(&query->timer);
    if (query->is_acquire) {
        ngx_rbtree_delete(&worker.acquires, &query->by_id);
    } else {
        ngx_queue_remove(&query->refreshing);
    }
}

static void answer(link_query *query, const acquire_reply *reply)
{
    forget(query);
    query->done(query, reply);
}

void link_cancel(link_query *query)
{
    if (!query->is_pending)
        return;
    if (query->is_acquire)
        link_send("cancel %ui", query->by_id.key);
    forget(query);
}

static void on_timeout(ngx_event_t *timer)
{
    link_query *query = timer->data;
    if (!worker.is_silent)
        ngx_log_error(NGX_LOG_WARN, worker.log, 0,
                      "peerd did not answer in time; misses go to the origin until it does");
    worker.is_silent = true;
    link_cancel(query);
    query->done(query, NULL);
}

static void begin(link_query *query, bool is_acquire)
{
    query->is_pending = true;
    query->is_acquire = is_acquire;
    query->timer = (ngx_event_t){.data = query, .handler = on_timeout, .log = worker.log};
    ngx_add_timer(&query->timer, worker.settings->timeout_ms);
}

bool link_acquire(link_query *query, const peerd_question *question, slice url)
{
    query->by_id.key = link_new_id();
    const acquire_command command = acquire_format(query->by_id.key, question, link_is_greeted());
    if (!link_is_ready() || !send_line("%s %*s", command.text, NGX_SLICE(url)))
        return false;
    ngx_rbtree_insert(&worker.acquires, &query->by_id);
    begin(query, true);
    return true;
}

static void poll_siblings(void)
{
    if (!worker.is_polling)
        worker.is_polling = send_line("siblings");
}

bool link_refresh_siblings(link_query *query)
{
    if (!link_is_ready())
        return false;
    poll_siblings();
    ngx_queue_insert_tail(&worker.refreshing, &query->refreshing);
    begin(query, false);
    return true;
}

static void end_refreshes(void)
{
    while (!ngx_queue_empty(&worker.refreshing))
        answer(CONTAINER_OF(ngx_queue_head(&worker.refreshing), link_query, refreshing), NULL);
}

static link_query *find_acquire(uint64_t id)
{
    ngx_rbtree_node_t *at = worker.acquires.root;
    while (at != &worker.sentinel && at->key != id)
        at = id < at->key ? at->left : at->right;
    return at == &worker.sentinel ? NULL : CONTAINER_OF(at, link_query, by_id);
}

static void take_notice(slice notice)
{
    acquire_reply reply;
    link_query *query = reply_parse_acquire(notice, &reply) ? find_acquire(reply.id) : NULL;
    if (!query) {
        worker.listener->notice(worker.settings, notice);
        return;
    }
    if (reply.kind != ACQUIRE_WAIT) {
        answer(query, &reply);
        return;
    }
    ngx_del_timer(&query->timer); /* or nginx would keep a deadline that is close to the new one */
    ngx_add_timer(&query->timer, reply.wait_ms + worker.settings->timeout_ms);
}

/* The connection. */

static void close_link(void)
{
    if (worker.watched)
        ngx_close_connection(worker.watched);
    worker.watched = NULL;
    worker.purges = PURGES_UNKNOWN;
    worker.peerd.fd = -1;
    connection_reset(&worker.peerd);
}

static void log_outage(ngx_err_t error, const char *what, slice detail)
{
    if (!worker.has_logged_outage)
        ngx_log_error(NGX_LOG_ERR, worker.log, error,
                      "misses go to the origin, as peerd at %V %s%*s", &worker.settings->socket,
                      what, NGX_SLICE(detail));
    worker.has_logged_outage = true;
}

static void set_tick(ngx_msec_t delay_ms)
{
    if (worker.tick.timer_set)
        ngx_del_timer(&worker.tick);
    ngx_add_timer(&worker.tick, delay_ms);
}

static void drop_link(ngx_msec_t reconnect_ms)
{
    close_link();
    set_tick(reconnect_ms);
    worker.listener->closed();
    end_refreshes();
    while (worker.acquires.root != &worker.sentinel)
        answer(CONTAINER_OF(worker.acquires.root, link_query, by_id), NULL);
}

/* Returns false if it has closed the connection. */
static bool take_reply(const peerd_reply *reply)
{
    if (reply->kind == REPLY_NOTICE) {
        take_notice(reply->text);
    } else if (reply->kind == REPLY_ERROR &&
               slice_is(reply_unknown_command(reply->text), "follow-purges")) {
        worker.purges = PURGES_NOT_SENT;
        worker.listener->opened(slice_of(""));
    } else if (reply->kind != REPLY_OK) {
        /* Without its events, a worker would take leases and never end them. */
        log_outage(0, "refuses this worker; run it as the workers' user, in the module's release: ",
                   reply->text);
        drop_link(REFUSED_RECONNECT_MS);
        return false;
    } else if (worker.purges == PURGES_UNKNOWN) {
        worker.purges = PURGES_FOLLOWED;
        worker.listener->opened(reply->text);
    } else if (reply->text.len == 0) {
        worker.has_logged_outage = false; /* the answer to `sync` */
    } else {
        worker.is_polling = false;
        siblings_update(reply->text);
        end_refreshes();
    }
    return true;
}

static void on_readable(ngx_event_t *event)
{
    io_result result;
    while ((result = connection_receive(&worker.peerd)) == IO_DONE) {
        worker.is_silent = false;
        for (peerd_reply reply; connection_next_reply(&worker.peerd, &reply);)
            if (!take_reply(&reply))
                return;
    }
    event->ready = 0;
    if (result == IO_AGAIN && ngx_handle_read_event(event, 0) == NGX_OK)
        return;
    log_outage(0, "has closed the connection", slice_of(""));
    drop_link(RECONNECT_MS);
}

static void on_flush(ngx_event_t *event)
{
    (void)event;
    if (!worker.watched)
        return;
    const io_result result = connection_send(&worker.peerd);
    worker.watched->write->ready = result == IO_DONE;
    if (result == IO_FAILED || ngx_handle_write_event(worker.watched->write, 0) != NGX_OK)
        drop_link(RECONNECT_MS);
}

static void open_link(void)
{
    if (!connection_open(&worker.peerd)) {
        log_outage(errno, "cannot be reached", slice_of(""));
        return;
    }
    ngx_connection_t *c = ngx_get_connection(worker.peerd.fd, worker.log);
    if (!c) {
        connection_reset(&worker.peerd);
        return;
    }
    c->read->log = c->write->log = worker.log;
    c->read->handler = on_readable;
    c->write->handler = on_flush;
    worker.watched = c;
    worker.is_silent = worker.is_polling = false;
    if (ngx_handle_read_event(c->read, 0) != NGX_OK) {
        close_link();
        return;
    }
    link_send("follow-purges watch");
    if (!ngx_exiting) /* the zones of an old configuration must not replace the new one's */
        connection_queue(&worker.peerd, "module", worker.announcement);
    link_send("sync");
}

static void on_tick(ngx_event_t *event)
{
    (void)event;
    if (!worker.watched)
        open_link();
    poll_siblings();
    set_tick(worker.watched ? POLL_MS : RECONNECT_MS);
}

void link_start(const main_settings *settings, slice announcement, const link_listener *listener,
                ngx_log_t *log)
{
    worker.listener = listener;
    worker.settings = settings;
    worker.announcement = announcement;
    worker.log = log;
    worker.peerd = connection_init((const char *)settings->socket.data, MAX_QUEUE_BYTES,
                                   MAX_LOOKUP_REPLY_BYTES);
    connection_greet(&worker.peerd, PEERD_NGINX,
                     PEERD_PROOFS | PEERD_STALE_COPIES | PEERD_EVICT_FIRST | PEERD_HANDOVER |
                         (settings->serves_tls ? PEERD_TLS : 0));
    worker.tick = own_event(on_tick, log);
    worker.flush = own_event(on_flush, log);
    worker.flush_hits = own_event(on_flush, log);
    worker.tick.cancelable = worker.flush.cancelable = worker.flush_hits.cancelable = 1;
    ngx_rbtree_init(&worker.acquires, &worker.sentinel, ngx_rbtree_insert_value);
    ngx_queue_init(&worker.refreshing);
    on_tick(&worker.tick);
    on_flush(&worker.flush);
}

void link_stop(void)
{
    if (worker.watched)
        connection_send(&worker.peerd);
    close_link();
    siblings_free();
}
