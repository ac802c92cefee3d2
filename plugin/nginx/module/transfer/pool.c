#include "plugin/nginx/module/transfer/pool.h"

#include "plugin/nginx/module/transfer/tls.h"

enum { MAX_IDLE = 16, IDLE_MS = 10000 };

typedef struct idle_slot {
    ngx_connection_t *connection; /* NULL if the slot is free */
    socket_address to;
} idle_slot;

static idle_slot slots[MAX_IDLE];

static void set_log(ngx_connection_t *c, ngx_log_t *log)
{
    c->log = c->read->log = c->write->log = log;
    if (c->pool)
        c->pool->log = log;
}

static void clear_timers(ngx_connection_t *c)
{
    if (c->read->timer_set)
        ngx_del_timer(c->read);
    if (c->write->timer_set)
        ngx_del_timer(c->write);
}

void pool_close(ngx_connection_t *c)
{
    tls_end(c);
    if (c->pool)
        ngx_destroy_pool(c->pool);
    ngx_close_connection(c);
}

ngx_connection_t *pool_take(const sibling_route *route, ngx_log_t *log)
{
    socket_address to = route->to;
    for (idle_slot *slot = slots; slot < slots + MAX_IDLE; slot++) {
        ngx_connection_t *c = slot->connection;
        if (!c || tls_is_established(c) != (route->tls != NULL) ||
            ngx_cmp_sockaddr(&slot->to.any, slot->to.len, &to.any, to.len, 1) != NGX_OK)
            continue;
        slot->connection = NULL;
        c->idle = 0;
        c->sent = 0;
        ngx_reusable_connection(c, 0);
        clear_timers(c);
        set_log(c, log);
        return c;
    }
    return NULL;
}

ngx_connection_t *pool_connect(const sibling_route *route, ngx_log_t *log)
{
    sibling_route copy = *route;
    ngx_str_t label = {copy.label_len, copy.label};
    ngx_addr_t local = {.sockaddr = &copy.from.any, .socklen = copy.from.len, .name = label};
    ngx_peer_connection_t peer = {.sockaddr = &copy.to.any,
                                  .socklen = copy.to.len,
                                  .name = &label,
                                  .get = ngx_event_get_peer,
                                  .local = copy.from.len > 0 ? &local : NULL,
                                  .log = log,
                                  .log_error = NGX_ERROR_INFO};
    const ngx_int_t result = ngx_event_connect_peer(&peer);
    return result == NGX_OK || result == NGX_AGAIN ? peer.connection : NULL;
}

/* An idle connection has nothing to read but its end. */
static void on_idle_event(ngx_event_t *event)
{
    ngx_connection_t *c = event->data;
    if (event->write)
        return;
    if (!c->close && !event->timedout) {
        char byte;
        const bool is_quiet = recv(c->fd, &byte, 1, MSG_PEEK) < 0 && errno == EAGAIN;
        event->ready = 0;
        if (is_quiet && ngx_handle_read_event(event, 0) == NGX_OK)
            return;
    }
    idle_slot *slot = c->data;
    slot->connection = NULL;
    pool_close(c);
}

void pool_put(ngx_connection_t *c, const sibling_route *route)
{
    idle_slot *slot = slots;
    while (slot < slots + MAX_IDLE && slot->connection)
        slot++;
    if (slot == slots + MAX_IDLE || ngx_exiting || ngx_terminate || c->read->timedout) {
        pool_close(c);
        return;
    }
    *slot = (idle_slot){c, route->to};
    c->data = slot;
    c->idle = 1;
    c->read->handler = c->write->handler = on_idle_event;
    set_log(c, ngx_cycle->log);
    clear_timers(c);
    ngx_add_timer(c->read, IDLE_MS);
    ngx_reusable_connection(c, 1);
    if (c->read->pending_eof)
        on_idle_event(c->read);
    else
        c->read->ready = 0;
}
