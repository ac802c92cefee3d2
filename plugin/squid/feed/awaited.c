#include "plugin/squid/feed/awaited.h"

#include <stdlib.h>
#include <unistd.h>

#include "plugin/icp/message.h"
#include "plugin/squid/store/manager.h"

enum {
    TICK_MS = 2,
    FIRST_QUERY_INTERVAL_MS = 10,
    MAX_QUERY_INTERVAL_MS = 100, /* each query is a line in the site's access log */
    LEASE_SLOTS = 8192,
    MAX_WATCHED = 1024, /* the rest are reported by the usual reading of the logs */
};

typedef struct lease {
    cd_key key;
    char *url;
} lease;

typedef struct watched {
    cd_key key;
    uint32_t request_number;
    uint32_t interval_ms;
    uint64_t next_query_ms;
} watched;

struct squid_awaited {
    const plugin_host *host;
    void (*read_logs)(void *context);
    void *context;
    uv_timer_t timer;

    int fd; /* open while anything is watched, or -1 */
    socket_address squid;
    uint32_t last_request_number;

    size_t watched_count;
    watched watched[MAX_WATCHED];
    lease leases[LEASE_SLOTS]; /* direct-mapped */
};

squid_awaited *squid_awaited_new(const plugin_host *host, void (*read_logs)(void *context),
                                 void *context)
{
    squid_awaited *a = calloc(1, sizeof *a);
    if (!a)
        return NULL;
    a->host = host;
    a->read_logs = read_logs;
    a->context = context;
    a->fd = -1;
    uv_timer_init(host->loop, &a->timer);
    a->timer.data = a;
    return a;
}

static void close_socket(squid_awaited *a)
{
    if (a->fd >= 0)
        close(a->fd);
    a->fd = -1;
}

static void on_closed(uv_handle_t *timer)
{
    free(timer->data);
}

void squid_awaited_free(squid_awaited *a)
{
    if (!a)
        return;
    close_socket(a);
    for (size_t i = 0; i < LEASE_SLOTS; i++)
        free(a->leases[i].url);
    uv_close((uv_handle_t *)&a->timer, on_closed);
}

static lease *slot_of(squid_awaited *a, const cd_key *key)
{
    return &a->leases[cd_key_half(key, 1) % LEASE_SLOTS];
}

void squid_awaited_note_lease(squid_awaited *a, const cd_key *key, slice url)
{
    lease *slot = slot_of(a, key);
    free(slot->url);
    *slot = (lease){*key, url.len > 0 ? strndup(url.at, url.len) : NULL};
}

/* It is bound to loopback, so only this host can answer. */
static void open_socket(squid_awaited *a)
{
    ip_address own;
    ip_parse(slice_of(SQUID_CONTROL_ADDRESS), &own);
    const socket_address from = ip_to_socket(&own, 0);
    a->fd = socket(from.any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (a->fd < 0)
        return;
    if (bind(a->fd, &from.any, from.len) != 0)
        close_socket(a);
}

static void send_query(squid_awaited *a, const watched *w)
{
    const lease *slot = slot_of(a, &w->key);
    if (a->fd < 0 || !slot->url || !cd_key_equal(&slot->key, &w->key))
        return;
    cd_buf query = {0};
    icp_encode(&(icp_message){ICP_QUERY, w->request_number, slot->url}, &query);
    if (!query.failed)
        sendto(a->fd, query.data, query.len, 0, &a->squid.any, a->squid.len);
    cd_buf_free(&query);
}

/* The logs may have ended the fetch since the query. A report then would begin one with no end. */
static void report_streaming(squid_awaited *a, uint64_t request_number)
{
    for (size_t i = 0; i < a->watched_count; i++) {
        const cd_key key = a->watched[i].key;
        if (a->watched[i].request_number != request_number)
            continue;
        if (a->host->is_awaited(a->host->node, &key))
            a->host->report_fetch(a->host->node, &key, CD_FETCH_STREAMING);
    }
}

static void read_replies(squid_awaited *a)
{
    for (size_t count = 0; a->fd >= 0 && count < MAX_WATCHED; count++) {
        uint8_t datagram[ICP_MAX_BYTES];
        const ssize_t len = recv(a->fd, datagram, sizeof datagram, 0);
        if (len < 0)
            return;
        icp_message reply;
        if (icp_decode(&(cd_span){datagram, (size_t)len}, &reply) && reply.opcode == ICP_HIT)
            report_streaming(a, reply.number);
    }
}

static void on_tick(uv_timer_t *timer)
{
    squid_awaited *a = timer->data;
    a->read_logs(a->context);
    read_replies(a);
    const uint64_t now_ms = uv_now(a->host->loop);
    for (size_t i = a->watched_count; i-- > 0;) {
        watched *w = &a->watched[i];
        if (!a->host->is_awaited(a->host->node, &w->key)) {
            a->watched_count--;
            *w = a->watched[a->watched_count];
        } else if (now_ms >= w->next_query_ms) {
            send_query(a, w);
            w->next_query_ms = now_ms + w->interval_ms;
            w->interval_ms = w->interval_ms < MAX_QUERY_INTERVAL_MS / 2 ? 2 * w->interval_ms
                                                                        : MAX_QUERY_INTERVAL_MS;
        }
    }
    if (a->watched_count == 0) {
        uv_timer_stop(&a->timer);
        close_socket(a);
    }
}

void squid_awaited_watch(squid_awaited *a, const cd_key *key, const ip_address *squid,
                         uint16_t icp_port)
{
    for (size_t i = 0; i < a->watched_count; i++)
        if (cd_key_equal(&a->watched[i].key, key))
            return;
    if (a->watched_count == MAX_WATCHED)
        return;
    if (a->watched_count == 0) {
        a->squid = ip_to_socket(squid, icp_port);
        open_socket(a);
        uv_timer_start(&a->timer, on_tick, 0, TICK_MS);
    }
    a->last_request_number++;
    a->watched[a->watched_count++] = (watched){.key = *key,
                                               .request_number = a->last_request_number,
                                               .interval_ms = FIRST_QUERY_INTERVAL_MS};
}
