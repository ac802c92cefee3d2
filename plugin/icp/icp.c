#include "plugin/icp/icp.h"

#include <stdlib.h>

#include "digest/util/clock.h"
#include "digest/util/log.h"
#include "plugin/api/sibling_addresses.h"
#include "plugin/icp/message.h"
#include "plugin/net/http_fetch.h"

enum { PROBE_MS = 500, MAX_HELD_BYTES = 1 << 20 };

struct icp_responder {
    const plugin_host *host;
    uv_udp_t socket;
    sibling_addresses siblings;

    http_fetch_options probe_options; /* its port is 0 without icp-proxy */
    http_fetch *probe;
    int probe_error;
    /* HITs that wait for this probe, and for the next. Each is a socket address and a query. */
    cd_buf probed;
    cd_buf held;

    uint64_t hits;
    uint64_t misses;
    uint64_t strangers;
    uint64_t malformed;
    log_limit stranger_log;
    log_limit proxy_log;
    cd_buf reply;
    uint8_t message[ICP_MAX_BYTES];
};

/* A reply that cannot be sent at once is lost, as it might be on the way. */
static void send_reply(icp_responder *r, const struct sockaddr *to, icp_message query, bool hit)
{
    r->hits += hit;
    r->misses += !hit;
    cd_buf_clear(&r->reply);
    icp_encode(&(icp_message){hit ? ICP_HIT : ICP_MISS, query.number, query.url}, &r->reply);
    const uv_buf_t buffer = uv_buf_init((char *)r->reply.data, (unsigned)r->reply.len);
    if (!r->reply.failed)
        uv_udp_try_send(&r->socket, &buffer, 1, to);
}

static void send_held(icp_responder *r, cd_buf *held, bool hit)
{
    for (cd_span rest = {held->data, held->len}; rest.len > 0;) {
        struct sockaddr_in6 client;
        icp_message query;
        memcpy(&client, cd_span_take(&rest, sizeof client), sizeof client);
        if (icp_decode(&rest, &query))
            send_reply(r, (const struct sockaddr *)&client, query, hit);
    }
    cd_buf_clear(held);
}

static void start_probe(icp_responder *r);

static void on_probe_end(void *context, unsigned status, int error)
{
    (void)status; /* any will do */
    icp_responder *r = context;
    r->probe = NULL;
    r->probe_error = error;
    if (error)
        log_limited(&r->proxy_log, LOG_LEVEL_WARNING,
                    "the proxy at icp-proxy does not answer: %s; ICP says MISS until it does",
                    uv_strerror(error));
    send_held(r, &r->probed, !error);
    start_probe(r);
}

static void start_probe(icp_responder *r)
{
    if (r->probe || r->held.len == 0)
        return;
    const cd_buf empty = r->probed;
    r->probed = r->held;
    r->held = empty;
    r->probe = http_fetch_start(r->host->loop, &r->probe_options);
    if (!r->probe)
        send_held(r, &r->probed, false);
}

static bool hold(icp_responder *r, const struct sockaddr *client, size_t len)
{
    const size_t room = sizeof(struct sockaddr_in6);
    if (r->held.len >= MAX_HELD_BYTES)
        return false;
    uint8_t *to = cd_buf_extend(&r->held, room + len);
    r->held.failed = false;
    if (!to)
        return false;
    memcpy(to, client, client->sa_family == AF_INET6 ? room : sizeof(struct sockaddr_in));
    memcpy(to + room, r->message, len);
    start_probe(r);
    return true;
}

static bool is_cached(const plugin_host *host, const char *url)
{
    const cd_key key = cd_key_of_url(host->hasher, url, strlen(url));
    const cd_entry *entry = cd_keyset_find(host->keys(host->node), &key);
    return entry && entry->expires > clock_unix_s();
}

static void answer(icp_responder *r, const struct sockaddr *client, size_t len)
{
    cd_span datagram = {r->message, len};
    icp_message query;
    if (!icp_decode(&datagram, &query) || query.opcode != ICP_QUERY || datagram.len > 0) {
        r->malformed++;
        return;
    }
    const bool hit = is_cached(r->host, query.url);
    if (!hit || !r->probe_options.port)
        send_reply(r, client, query, hit);
    else if (!hold(r, client, len))
        send_reply(r, client, query, false);
}

static void on_alloc(uv_handle_t *socket, size_t suggested, uv_buf_t *buffer)
{
    (void)suggested;
    icp_responder *r = socket->data;
    *buffer = uv_buf_init((char *)r->message, sizeof r->message);
}

static bool is_from_sibling(icp_responder *r, const ip_address *source)
{
    const site *where = r->host->site;
    for (size_t i = 0; i < where->sibling_count; i++)
        if (sibling_addresses_match(&r->siblings, where->siblings[i].proxy.host, source) &&
            r->host->is_verified(r->host->node, &where->siblings[i]))
            return true;
    return false;
}

/* Only siblings get a reply, since it tells what users have browsed and could be reflected. */
static void on_datagram(uv_udp_t *socket, ssize_t len, const uv_buf_t *buffer,
                        const struct sockaddr *from, unsigned flags)
{
    (void)buffer;
    icp_responder *r = socket->data;
    if (len < 0 || !from)
        return;
    const ip_address source = ip_from_socket(from);
    if (!is_from_sibling(r, &source)) {
        r->strangers++;
        log_limited(&r->stranger_log, LOG_LEVEL_WARNING,
                    "ignored ICP from %s, which is the host of no verified sibling's proxy",
                    ip_format(&source).text);
    } else if (flags & UV_UDP_PARTIAL) {
        r->malformed++;
    } else {
        answer(r, from, (size_t)len);
    }
}

static bool open_socket(icp_responder *r, const endpoint *listen, const endpoint *proxy,
                        cd_error *err)
{
    ip_address listen_ip;
    ip_address proxy_ip = {0};
    if (!ip_parse(slice_of(listen->host), &listen_ip))
        return CD_FAIL(err, CD_INVALID, "icp-listen takes an address, not a name");
    if (proxy->port && !ip_parse(slice_of(proxy->host), &proxy_ip))
        return CD_FAIL(err, CD_INVALID, "icp-proxy takes an address, not a name");
    r->probe_options = (http_fetch_options){
        .from = proxy_ip,
        .to = proxy_ip,
        .port = proxy->port,
        .path = "/",
        .headers = {"Host: peerd.invalid", "Cache-Control: only-if-cached"},
        .idle_timeout_ms = PROBE_MS,
        .on_end = on_probe_end,
        .context = r,
    };
    const socket_address address = ip_to_socket(&listen_ip, listen->port);
    int error = uv_udp_bind(&r->socket, &address.any, 0);
    if (!error)
        error = uv_udp_recv_start(&r->socket, on_alloc, on_datagram);
    if (error)
        return CD_FAIL(err, CD_IO, "cannot answer ICP on %s: %s; set another icp-listen",
                       endpoint_text(listen).text, uv_strerror(error));
    return true;
}

icp_responder *icp_start(const plugin_host *host, const endpoint *listen, const endpoint *proxy,
                         cd_error *err)
{
    icp_responder *r = calloc(1, sizeof *r);
    if (!r) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    r->host = r->siblings.host = host;
    uv_udp_init(host->loop, &r->socket);
    r->socket.data = r;
    if (open_socket(r, listen, proxy, err))
        return r;
    icp_stop(r);
    return NULL;
}

static void on_closed(uv_handle_t *socket)
{
    free(socket->data);
}

void icp_stop(icp_responder *r)
{
    http_fetch_cancel(r->probe);
    sibling_addresses_free(&r->siblings);
    cd_buf_free(&r->probed);
    cd_buf_free(&r->held);
    cd_buf_free(&r->reply);
    uv_close((uv_handle_t *)&r->socket, on_closed);
}

static json_t *status(const void *state)
{
    const icp_responder *r = state;
    return json_pack("{s{sI sI sI sI}}", "icp", "hits", (json_int_t)r->hits, "misses",
                     (json_int_t)r->misses, "strangers", (json_int_t)r->strangers, "malformed",
                     (json_int_t)r->malformed);
}

static void diagnose(const void *state, json_t *findings)
{
    const icp_responder *r = state;
    if (!r->probe_options.port)
        plugin_finding(findings, "ICP", "set icp-proxy to the proxy's port for siblings",
                       "peerd would say HIT for a frozen proxy, and Squid's client would wait");
    else if (r->probe_error)
        plugin_finding(findings, "ICP", "start the proxy, or correct icp-proxy",
                       "the proxy did not answer: %s", uv_strerror(r->probe_error));
    else if (r->strangers > 0 && r->hits + r->misses == 0)
        plugin_finding(findings, "ICP",
                       "list each Squid as a sibling, with the address that its ICP comes from as "
                       "the host of proxy=",
                       "every query came from an unknown address, and was ignored");
    else
        plugin_finding(findings, "ICP", NULL, "%ju hits and %ju misses", (uintmax_t)r->hits,
                       (uintmax_t)r->misses);
}

typedef struct icp_settings {
    endpoint listen; /* each port is 0 if not given */
    endpoint proxy;
} icp_settings;

static const option options[] = {
    {"icp-listen", "ADDR:PORT", &option_endpoint, offsetof(icp_settings, listen),
     .help = "Answer Squid siblings' ICP here, for a proxy that has none"},
    {"icp-proxy", "ADDR:PORT", &option_endpoint, offsetof(icp_settings, proxy),
     .help = "That proxy's port for siblings, which must answer before ICP says HIT"},
    {0},
};

static bool start(const plugin_host *host, const void *opaque, void **state, cd_error *err)
{
    const icp_settings *settings = opaque;
    if (!settings->listen.port)
        return true;
    *state = icp_start(host, &settings->listen, &settings->proxy, err);
    return *state != NULL;
}

static bool poll_siblings(void *state)
{
    icp_responder *r = state;
    sibling_addresses_poll(&r->siblings);
    return false;
}

static void stop(void *state)
{
    icp_stop(state);
}

const plugin icp_plugin = {
    .name = "icp",
    .status_name = "squid",
    .title = "ICP, for Squid siblings",
    .options = options,
    .settings_bytes = sizeof(icp_settings),
    .start = start,
    .poll = poll_siblings,
    .stop = stop,
    .status = status,
    .diagnose = diagnose,
};
