#include "plugin/varnish/vmod/control.h"

#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "plugin/client/connection.h"
#include "plugin/client/directory.h"
#include "plugin/varnish/vmod/bans.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/message.h"

enum { MAX_QUEUE_BYTES = 1 << 20, MAX_LINE_BYTES = 512 << 10 };

static const vtim_dur refresh_s = 0.25; /* of the siblings, and between tries to connect */

static sibling_directory *known;
static pthread_rwlock_t known_lock = PTHREAD_RWLOCK_INITIALIZER;

typedef struct control {
    pthread_t thread;
    int stop_event;
    peerd_connection connection;
    bool subscribing; /* the next reply is to subscribe-purges */
    bool listing;     /* `siblings` is unanswered */
    char socket_path[];
} control;

static control *running;

void proxy_address_add(proxy_address *address, const ip_address *ip)
{
    ip_address *slot = ip_is_v4(ip) ? &address->v4 : &address->v6;
    if (IN6_IS_ADDR_UNSPECIFIED(slot))
        *slot = *ip;
}

bool control_find_address(const char *sibling, proxy_address *address)
{
    *address = (proxy_address){0};
    pthread_rwlock_rdlock(&known_lock);
    size_t count;
    const sibling_address *proxies = directory_find(known, sibling, &count);
    for (size_t i = 0; i < count; i++) {
        proxy_address_add(address, &proxies[i].ip);
        address->port = proxies[i].port;
    }
    pthread_rwlock_unlock(&known_lock);
    return address->port != 0;
}

bool control_admits(const ip_address *source)
{
    pthread_rwlock_rdlock(&known_lock);
    const bool admits = directory_lists(known, source);
    pthread_rwlock_unlock(&known_lock);
    return admits;
}

static void replace_directory(sibling_directory *fresh)
{
    pthread_rwlock_wrlock(&known_lock);
    sibling_directory *old = known;
    known = fresh;
    pthread_rwlock_unlock(&known_lock);
    directory_free(old);
}

static void take_siblings(slice reply)
{
    sibling_directory *fresh = directory_parse(reply);
    if (fresh)
        replace_directory(fresh);
}

/* A URL that Varnish could not have is purged already. */
static bool apply_purge(slice text)
{
    absolute_url url;
    if (url_parse(text, &url))
        inventory_apply_purge(url.text);
    return true;
}

static bool apply_flush(void)
{
    return bans_apply("obj.status != 0");
}

/* A ban that this release of Varnish cannot express must still remove what it meant. */
static bool apply_ban(slice text)
{
    char *expression = strndup(text.at, text.len);
    bool applied = expression && bans_apply(expression);
    free(expression);
    if (!applied)
        applied = apply_flush();
    return applied;
}

static bool take_notice(control *c, slice notice)
{
    const slice kind = slice_word(&notice);
    const slice number = slice_word(&notice);
    bool applied = false;
    if (slice_is(kind, "purge"))
        applied = apply_purge(slice_trim(notice));
    else if (slice_is(kind, "ban"))
        applied = apply_ban(slice_trim(notice));
    else if (slice_is(kind, "flush"))
        applied = apply_flush();
    if (!applied)
        return true;
    return connection_queue(&c->connection, "purged", number);
}

/* An older peerd refuses both queries. False if the connection is of no more use. */
static bool take_reply(control *c, const peerd_reply *reply)
{
    if (reply->kind == REPLY_NOTICE)
        return take_notice(c, reply->text);
    if (c->subscribing) {
        c->subscribing = false;
    } else {
        c->listing = false;
        if (reply->kind == REPLY_OK)
            take_siblings(reply->text);
    }
    return reply->kind != REPLY_MALFORMED;
}

static void refresh(control *c)
{
    if (c->connection.fd < 0) {
        if (!connection_open(&c->connection))
            return;
        c->subscribing = connection_queue(&c->connection, "subscribe-purges", slice_of(""));
        c->listing = false;
    }
    if (!c->listing)
        c->listing = connection_queue(&c->connection, "siblings", slice_of(""));
}

static bool exchange(control *c)
{
    const io_result received = connection_receive(&c->connection);
    if (received == IO_CLOSED || received == IO_FAILED)
        return false;
    peerd_reply reply;
    while (connection_next_reply(&c->connection, &reply))
        if (!take_reply(c, &reply))
            return false;
    return connection_send(&c->connection) != IO_FAILED;
}

/* False when the thread is to stop. */
static bool await_events(const control *c, vtim_mono deadline)
{
    const bool writing = connection_unsent_bytes(&c->connection) > 0;
    struct pollfd wanted[] = {
        {.fd = c->stop_event, .events = POLLIN},
        {.fd = c->connection.fd, .events = writing ? POLLIN | POLLOUT : POLLIN}};
    poll(wanted, 2, (int)fmax(0, ceil(1e3 * (deadline - VTIM_mono()))));
    return wanted[0].revents == 0;
}

static void *run(void *self)
{
    control *c = self;
    pthread_setname_np(pthread_self(), SIBLINGS_BANS_THREAD);
    vtim_mono refresh_at = 0;
    do {
        if (VTIM_mono() >= refresh_at) {
            refresh(c);
            refresh_at = VTIM_mono() + refresh_s;
        }
        if (c->connection.fd >= 0) {
            if (!exchange(c))
                connection_reset(&c->connection);
        }
    } while (await_events(c, refresh_at));
    return NULL;
}

static void free_control(control *c)
{
    connection_reset(&c->connection);
    if (c->stop_event >= 0)
        close(c->stop_event);
    free(c);
}

bool control_start(const char *socket_path)
{
    if (running && strcmp(running->socket_path, socket_path) == 0)
        return true;
    control_stop();
    control *c = calloc(1, sizeof *c + strlen(socket_path) + 1);
    if (!c)
        return false;
    memcpy(c->socket_path, socket_path, strlen(socket_path) + 1);
    c->connection = connection_init(c->socket_path, MAX_QUEUE_BYTES, MAX_LINE_BYTES);
    c->stop_event = eventfd(0, EFD_CLOEXEC);
    if (c->stop_event < 0 || pthread_create(&c->thread, NULL, run, c) != 0) {
        free_control(c);
        return false;
    }
    running = c;
    return true;
}

void control_stop(void)
{
    if (!running)
        return;
    eventfd_write(running->stop_event, 1);
    pthread_join(running->thread, NULL);
    free_control(running);
    running = NULL;
    replace_directory(NULL);
}
