#include "plugin/common/icp.h"

#include <stdlib.h>
#include <time.h>

#include "digest/util/log.h"
#include "plugin/squid/addresses.h"
#include "plugin/squid/fetch.h"

enum { OP_QUERY = 1, OP_HIT = 2, OP_MISS = 3, ICP_VERSION = 2 };
enum { HEADER_BYTES = 20, REQUESTER_BYTES = 4, MAX_MESSAGE_BYTES = 16384 };
enum { PROBE_MS = 500, MAX_HELD_BYTES = 1 << 20, RECHECK_MS = 250, RESOLVE_MS = 60000 };

static const char probe_request[] =
    "HEAD / HTTP/1.0\r\nHost: peerd.invalid\r\nCache-Control: only-if-cached\r\n\r\n";

struct icp_responder {
    const plugin_host *host;
    uv_udp_t socket;
    unsigned users; /* the socket, and a resolution under way: the last to end frees this */

    address_set allowed;
    cd_buf hosts;         /* the siblings', each with its NUL, as last resolved */
    address_set resolved; /* a worker has this and `hosts` while `resolving` */
    uv_work_t work;
    bool resolving;
    uint64_t resolved_ms;
    uint64_t checked_ms;

    struct sockaddr_storage proxy; /* no family if it is not known */
    struct sockaddr_storage probe_from;
    fetch *probe;
    int probe_error;
    /* HITs, each its asker's address and then the message: for this probe, and for the next. */
    cd_buf probed;
    cd_buf held;

    uint64_t hits;
    uint64_t misses;
    uint64_t strangers;
    uint64_t malformed;
    log_limit stranger_log;
    log_limit proxy_log;
    uint8_t message[MAX_MESSAGE_BYTES];
};

static void release(icp_responder *r)
{
    if (--r->users > 0)
        return;
    cd_buf *const buffers[] = {&r->allowed, &r->hosts, &r->resolved, &r->probed, &r->held};
    for (size_t i = 0; i < COUNT_OF(buffers); i++)
        cd_buf_free(buffers[i]);
    free(r);
}

static void resolve_hosts(uv_work_t *work)
{
    icp_responder *r = work->data;
    cd_buf_clear(&r->resolved);
    for (size_t at = 0; at < r->hosts.len; at += strlen((const char *)r->hosts.data + at) + 1)
        address_set_resolve(&r->resolved, (const char *)r->hosts.data + at);
}

static void on_resolved(uv_work_t *work, int status)
{
    (void)status;
    icp_responder *r = work->data;
    const address_set old = r->allowed;
    r->allowed = r->resolved;
    r->resolved = old;
    r->resolving = false;
    release(r);
}

void icp_poll(icp_responder *r)
{
    const uint64_t now_ms = uv_now(r->host->loop);
    if (r->resolving || now_ms - r->checked_ms < RECHECK_MS)
        return;
    r->checked_ms = now_ms;
    const site *where = r->host->site;
    cd_buf hosts = {0};
    for (size_t i = 0; i < where->sibling_count; i++)
        cd_buf_put(&hosts, where->siblings[i].proxy.host,
                   strlen(where->siblings[i].proxy.host) + 1);
    const bool same = hosts.len == r->hosts.len &&
                      (hosts.len == 0 || memcmp(hosts.data, r->hosts.data, hosts.len) == 0);
    cd_buf_free(&r->hosts);
    r->hosts = hosts;
    if (same && now_ms - r->resolved_ms < RESOLVE_MS)
        return;
    r->resolved_ms = now_ms;
    r->resolving = uv_queue_work(r->host->loop, &r->work, resolve_hosts, on_resolved) == 0;
    r->users += r->resolving;
}

/* A reply that cannot be sent at once is lost, as it might be on the way. */
static void send_reply(icp_responder *r, const struct sockaddr *to, uint8_t *reply, bool hit)
{
    reply[0] = hit ? OP_HIT : OP_MISS;
    *(hit ? &r->hits : &r->misses) += 1;
    const uv_buf_t buffer = uv_buf_init((char *)reply, (unsigned)(reply[2] << 8 | reply[3]));
    uv_udp_try_send(&r->socket, &buffer, 1, to);
}

static void send_held(icp_responder *r, cd_buf *held, bool hit)
{
    for (size_t at = 0; at < held->len;) {
        struct sockaddr_in6 asker;
        memcpy(&asker, held->data + at, sizeof asker);
        uint8_t *reply = held->data + at + sizeof asker;
        send_reply(r, (const struct sockaddr *)&asker, reply, hit);
        at += sizeof asker + (size_t)(reply[2] << 8 | reply[3]);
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
    const fetch_plan plan = {&r->probe_from, &r->proxy, probe_request, PROBE_MS, NULL,
                             on_probe_end,   r};
    if (!(r->probe = fetch_start(r->host->loop, &plan)))
        send_held(r, &r->probed, false);
}

static bool hold(icp_responder *r, const struct sockaddr *asker, const uint8_t *reply, size_t len)
{
    const size_t room = sizeof(struct sockaddr_in6);
    uint8_t *to = r->held.len < MAX_HELD_BYTES ? cd_buf_extend(&r->held, room + len) : NULL;
    r->held.failed = false;
    if (!to)
        return false;
    memcpy(to, asker, asker->sa_family == AF_INET6 ? room : sizeof(struct sockaddr_in));
    memcpy(to + room, reply, len);
    start_probe(r);
    return true;
}

static bool is_cached(const plugin_host *host, const char *url)
{
    const cd_key key = cd_key_of_url(host->hasher, url, strlen(url));
    const cd_entry *entry = cd_keyset_find(host->keys(host->node), &key);
    return entry && entry->expires > time(NULL);
}

const char *icp_parse_query(const uint8_t *message, size_t len)
{
    const bool valid = len > HEADER_BYTES + REQUESTER_BYTES && message[0] == OP_QUERY &&
                       (message[1] == 2 || message[1] == 3) &&
                       (size_t)(message[2] << 8 | message[3]) == len && message[len - 1] == '\0';
    return valid ? (const char *)message + HEADER_BYTES + REQUESTER_BYTES : NULL;
}

/* The reply is the query without the requester's address, so it is made in place. */
static bool answer(icp_responder *r, const struct sockaddr *asker, size_t len)
{
    const char *url = icp_parse_query(r->message, len);
    if (!url)
        return false;
    uint8_t header[HEADER_BYTES] = {0, ICP_VERSION, (uint8_t)((len - REQUESTER_BYTES) >> 8),
                                    (uint8_t)(len - REQUESTER_BYTES)};
    memcpy(header + 4, r->message + 4, 4); /* the request's number */
    uint8_t *reply = memcpy(r->message + REQUESTER_BYTES, header, sizeof header);

    const bool hit = is_cached(r->host, url);
    if (!hit || !r->proxy.ss_family)
        send_reply(r, asker, reply, hit);
    else if (!hold(r, asker, reply, len - REQUESTER_BYTES))
        send_reply(r, asker, reply, false);
    return true;
}

static void lend_buffer(uv_handle_t *socket, size_t suggested, uv_buf_t *buffer)
{
    (void)suggested;
    icp_responder *r = socket->data;
    *buffer = uv_buf_init((char *)r->message, sizeof r->message);
}

/* A stranger gets no reply: it would tell what users have browsed, and could be reflected. */
static void on_datagram(uv_udp_t *socket, ssize_t len, const uv_buf_t *buffer,
                        const struct sockaddr *from, unsigned flags)
{
    (void)buffer;
    icp_responder *r = socket->data;
    if (len < 0 || !from)
        return;
    if (address_set_has(&r->allowed, from)) {
        r->malformed += flags & UV_UDP_PARTIAL || !answer(r, from, (size_t)len);
        return;
    }
    char name[INET6_ADDRSTRLEN] = "";
    uv_ip_name(from, name, sizeof name);
    r->strangers++;
    log_limited(&r->stranger_log, LOG_LEVEL_WARNING,
                "ignored ICP from %s, which is the host of no sibling's proxy", name);
}

static bool open_socket(icp_responder *r, const endpoint *listen, const endpoint *proxy,
                        cd_error *err)
{
    struct sockaddr_storage address;
    if (!address_parse(listen->host, listen->port, &address) ||
        (proxy->port && !(address_parse(proxy->host, proxy->port, &r->proxy) &&
                          address_parse(proxy->host, 0, &r->probe_from))))
        return CD_FAIL(err, CD_INVALID, "icp-listen and icp-proxy take an address, not a name");
    int error = uv_udp_bind(&r->socket, (const struct sockaddr *)&address, 0);
    if (!error)
        error = uv_udp_recv_start(&r->socket, lend_buffer, on_datagram);
    return !error || CD_FAIL(err, CD_IO, "cannot answer ICP on %s: %s; set another icp-listen",
                             endpoint_text(listen).text, uv_strerror(error));
}

icp_responder *icp_start(const plugin_host *host, const endpoint *listen, const endpoint *proxy,
                         cd_error *err)
{
    icp_responder *r = calloc(1, sizeof *r);
    if (!r) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    r->host = host;
    r->users = 1;
    uv_udp_init(host->loop, &r->socket);
    r->socket.data = r->work.data = r;
    if (!open_socket(r, listen, proxy, err)) {
        icp_stop(r);
        return NULL;
    }
    /* Siblings given by address may ask at once. Names follow from the first poll. */
    for (size_t i = 0; i < host->site->sibling_count; i++) {
        const char *sibling = host->site->siblings[i].proxy.host;
        if (address_parse(sibling, 0, &(struct sockaddr_storage){0}))
            address_set_resolve(&r->allowed, sibling);
    }
    return r;
}

static void on_closed(uv_handle_t *socket)
{
    release(socket->data);
}

void icp_stop(icp_responder *r)
{
    fetch_cancel(r->probe);
    uv_close((uv_handle_t *)&r->socket, on_closed);
}

json_t *icp_status(const icp_responder *r)
{
    return json_pack("{sI sI sI sI}", "hits", (json_int_t)r->hits, "misses", (json_int_t)r->misses,
                     "strangers", (json_int_t)r->strangers, "malformed", (json_int_t)r->malformed);
}

void icp_diagnose(const icp_responder *r, json_t *findings)
{
    if (!r->proxy.ss_family)
        plugin_finding(findings, "ICP", "set icp-proxy to the proxy's port for siblings",
                       "peerd would say HIT for a frozen proxy, and Squid's client would wait");
    else if (r->probe_error)
        plugin_finding(findings, "ICP", "start the proxy, or correct icp-proxy",
                       "the proxy did not answer: %s", uv_strerror(r->probe_error));
    else if (r->strangers > 0 && r->hits + r->misses == 0)
        plugin_finding(findings, "ICP",
                       "list each Squid as a sibling, with the address that its ICP comes from as "
                       "the host of proxy=",
                       "every query came from a stranger, and was ignored");
    else
        plugin_finding(findings, "ICP", NULL, "%ju hits and %ju misses", (uintmax_t)r->hits,
                       (uintmax_t)r->misses);
}
