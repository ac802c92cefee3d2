#include "plugin/varnish/vmod/control.h"

#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "digest/purge/lines.h"
#include "plugin/client/connection.h"
#include "plugin/client/directory.h"
#include "plugin/varnish/vmod/bans.h"
#include "plugin/varnish/vmod/purges.h"
#include "plugin/varnish/vmod/stored.h"

enum { MAX_QUEUE_BYTES = 1 << 20, MAX_LINE_BYTES = 512 << 10 };

static const vtim_dur refresh_s = 0.25; /* of the siblings, and between tries to connect */

static sibling_directory *known;
static pthread_rwlock_t known_lock = PTHREAD_RWLOCK_INITIALIZER;

/* What a new connection waits for. An older peerd refuses the first, or both. */
typedef enum stage { FOLLOWING, SUBSCRIBING, READY } stage;

typedef struct control {
    pthread_t thread;
    int stop_event;
    peerd_connection connection;
    stage stage;
    bool listing; /* `siblings` is unanswered */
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

admission_grounds control_admit(const admission_request *request)
{
    pthread_rwlock_rdlock(&known_lock);
    const admission_grounds grounds = directory_admit(known, request);
    pthread_rwlock_unlock(&known_lock);
    return grounds;
}

bool control_has_secret(void)
{
    pthread_rwlock_rdlock(&known_lock);
    const bool has_secret = directory_has_secret(known);
    pthread_rwlock_unlock(&known_lock);
    return has_secret;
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

/* "N PURGE" */
static bool apply(control *c, slice notice)
{
    const slice number = slice_word(&notice);
    cd_purge purge;
    cd_purge_result result = {CD_PURGE_UNSUPPORTED, 0};
    if (cd_purge_parse(slice_trim(notice), &purge))
        result = purges_apply(&purge);
    char count[24] = "-";
    if (result.removed != CD_REMOVED_UNKNOWN)
        snprintf(count, sizeof count, "%" PRIu64, result.removed);
    const char *failure = result.outcome == CD_PURGE_FAILED ? "failed" : "unsupported";
    const bool is_done = result.outcome == CD_PURGE_DONE;
    char reply[160];
    snprintf(reply, sizeof reply, "%.*s %s", SLICE_ARG(number), is_done ? count : failure);
    return connection_queue(&c->connection, is_done ? "applied" : "not-applied", slice_of(reply));
}

/* "N TEXT", from an older peerd, which does not say when the purge was. */
static bool apply_undated(control *c, cd_purge_kind kind, slice notice)
{
    const slice number = slice_word(&notice);
    const cd_purge purge = {.kind = kind, .text = slice_trim(notice), .moment = moment_now()};
    purges_remember(&purge);
    return purges_apply(&purge).outcome != CD_PURGE_DONE ||
           connection_queue(&c->connection, "purged", number);
}

static bool enter(control *c, stage next)
{
    c->stage = next;
    if (next == FOLLOWING)
        return connection_queue(&c->connection, "follow-purges", slice_of("apply"));
    if (next == SUBSCRIBING) {
        purges_caught_up(); /* there is no more to learn */
        return connection_queue(&c->connection, "subscribe-purges", slice_of(""));
    }
    c->listing = connection_queue(&c->connection, "siblings", slice_of(""));
    return c->listing;
}

static bool take_notice(control *c, slice notice)
{
    const slice kind = slice_word(&notice);
    cd_purge purge;
    if (slice_is(kind, "past") && cd_purge_parse(slice_trim(notice), &purge))
        purges_remember(&purge);
    else if (slice_is(kind, "past-end"))
        purges_caught_up();
    else if (slice_is(kind, "apply"))
        return apply(c, notice);
    else if (slice_is(kind, "purge"))
        return apply_undated(c, CD_PURGE_URL, notice);
    else if (slice_is(kind, "ban"))
        return apply_undated(c, CD_PURGE_BAN, notice);
    else if (slice_is(kind, "flush"))
        return apply_undated(c, CD_PURGE_EVERYTHING, notice);
    return true;
}

/* False if the connection is of no more use. */
static bool take_reply(control *c, const peerd_reply *reply)
{
    if (reply->kind == REPLY_MALFORMED)
        return false;
    if (reply->kind == REPLY_NOTICE)
        return take_notice(c, reply->text);
    const bool is_ok = reply->kind == REPLY_OK;
    if (c->stage == READY) {
        c->listing = false;
        if (is_ok)
            take_siblings(reply->text);
        return true;
    }
    if (c->stage == FOLLOWING && is_ok && tags_set_header(slice_trim(reply->text)))
        inventory_reindex();
    return enter(c, is_ok || c->stage == SUBSCRIBING ? READY : SUBSCRIBING);
}

static void refresh(control *c)
{
    if (c->connection.fd < 0) {
        if (!connection_open(&c->connection))
            return;
        if (!enter(c, FOLLOWING))
            connection_reset(&c->connection);
    } else if (c->stage == READY && !c->listing) {
        enter(c, READY);
    }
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
    connection_greet(&c->connection, PEERD_VARNISH, VMOD_FEATURES);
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
