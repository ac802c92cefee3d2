#include "plugin/varnish/vmod/control.h"

#include <inttypes.h>

#include "digest/purge/lines.h"
#include "plugin/client/connection_thread.h"
#include "plugin/client/directory.h"
#include "plugin/varnish/vmod/bans.h"
#include "plugin/varnish/vmod/feed.h"
#include "plugin/varnish/vmod/purges.h"
#include "plugin/varnish/vmod/stored.h"

enum { MAX_QUEUE_BYTES = 1 << 20, MAX_LINE_BYTES = 512 << 10 };

static const vtim_dur refresh_s = 0.25; /* of the siblings */

static sibling_directory *known;
static pthread_rwlock_t known_lock = PTHREAD_RWLOCK_INITIALIZER;

/* What a new connection waits for. An older peerd refuses the first, or both. */
typedef enum stage { FOLLOWING, SUBSCRIBING, READY } stage;

/* The thread's own. */
static struct {
    stage stage;
    bool listing; /* `siblings` is unanswered */
    vtim_mono refresh_at;
} progress;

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
static bool apply(peerd_connection *c, slice notice)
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
    return connection_queue(c, is_done ? "applied" : "not-applied", slice_of(reply));
}

/* "N TEXT", from an older peerd, which does not say when the purge was. */
static bool apply_undated(peerd_connection *c, cd_purge_kind kind, slice notice)
{
    const slice number = slice_word(&notice);
    const cd_purge purge = {.kind = kind, .text = slice_trim(notice), .moment = moment_now()};
    purges_remember(&purge);
    return purges_apply(&purge).outcome != CD_PURGE_DONE || connection_queue(c, "purged", number);
}

static bool enter(peerd_connection *c, stage next)
{
    progress.stage = next;
    if (next == FOLLOWING) {
        feed_check_peerd();
        return connection_queue(c, "follow-purges", slice_of("apply"));
    }
    if (next == SUBSCRIBING) {
        purges_caught_up(); /* there is no more to learn */
        return connection_queue(c, "subscribe-purges", slice_of(""));
    }
    progress.listing = connection_queue(c, "siblings", slice_of(""));
    return progress.listing;
}

static bool take_notice(peerd_connection *c, slice notice)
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
static bool take_reply(peerd_connection *c, const peerd_reply *reply)
{
    if (reply->kind == REPLY_MALFORMED)
        return false;
    if (reply->kind == REPLY_NOTICE)
        return take_notice(c, reply->text);
    const bool is_ok = reply->kind == REPLY_OK;
    if (progress.stage == READY) {
        progress.listing = false;
        if (is_ok)
            take_siblings(reply->text);
        return true;
    }
    if (progress.stage == FOLLOWING && is_ok && tags_set_header(slice_trim(reply->text)))
        inventory_reindex();
    return enter(c, is_ok || progress.stage == SUBSCRIBING ? READY : SUBSCRIBING);
}

static int refresh(peerd_connection *c)
{
    const vtim_mono now = VTIM_mono();
    if (c->fd < 0) {
        if (connection_open(c) && !enter(c, FOLLOWING))
            connection_reset(c);
    } else if (now >= progress.refresh_at && progress.stage == READY && !progress.listing) {
        enter(c, READY);
    }
    if (now >= progress.refresh_at)
        progress.refresh_at = now + refresh_s;
    return (int)ceil(1e3 * (progress.refresh_at - now));
}

static connection_thread thread = {.name = SIBLINGS_BANS_THREAD,
                                   .proxy = PEERD_VARNISH,
                                   .features = VMOD_FEATURES,
                                   .max_queue_bytes = MAX_QUEUE_BYTES,
                                   .max_reply_bytes = MAX_LINE_BYTES,
                                   .prepare = refresh,
                                   .take_reply = take_reply};

bool control_start(const char *socket_path)
{
    if (connection_thread_uses(&thread, socket_path))
        return true;
    control_stop();
    return connection_thread_start(&thread, socket_path);
}

void control_stop(void)
{
    connection_thread_stop(&thread);
    replace_directory(NULL);
}
