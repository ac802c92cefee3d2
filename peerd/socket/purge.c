#include "peerd/socket/purge.h"

#include <inttypes.h>

#include "peerd/node/purges.h"

enum { MAX_UNREAD_BYTES = 1 << 20 };

static bool invalidate(session *s, slice url, uint64_t age_ms, cd_error *err)
{
    cd_key key;
    if (!session_take_key(s, url, &key, err))
        return false;
    if (!slice_starts(url, "key:"))
        return node_invalidate(s->services.node, &key, url, age_ms, err);
    node_purge(s->services.node, &key); /* the siblings' proxies would need the URL */
    return true;
}

static bool do_purge(session *s, slice url, cd_error *err)
{
    return invalidate(s, url, 0, err);
}

static bool do_invalidate(session *s, slice rest, cd_error *err)
{
    uint64_t age_ms;
    if (!slice_to_uint(slice_word(&rest), 10, &age_ms))
        return CD_FAIL(err, CD_INVALID, "invalidate takes a number of milliseconds, then a URL");
    return invalidate(s, slice_trim(rest), age_ms, err);
}

static bool do_outdated(session *s, slice url, cd_error *err)
{
    cd_key key;
    if (!session_take_key(s, url, &key, err))
        return false;
    node_outdate(s->services.node, &key);
    return true;
}

static bool do_ban(session *s, slice expression, cd_error *err)
{
    return node_ban(s->services.node, expression, err);
}

static bool deliver(void *context, const cd_purge *purge)
{
    static const char *const words[] = {
        [CD_PURGE_URL] = "purge", [CD_PURGE_BAN] = "ban", [CD_PURGE_EVERYTHING] = "flush"};
    session *s = context;
    if (s->replies.len + s->notices.len >= MAX_UNREAD_BYTES)
        return false;
    cd_buf_printf(&s->notices, "@%s %" PRIu64 "%s%s\n", words[purge->kind], purge->number,
                  purge->text.len > 0 ? " " : "", purge->text.at);
    if (s->wake)
        s->wake(s);
    return true;
}

static bool do_subscribe(session *s, slice ignored, cd_error *err)
{
    (void)ignored, (void)err;
    if (s->subscriber.deliver)
        return true;
    s->subscriber = (purge_subscriber){deliver, s};
    purge_service_subscribe(s->services.purges, &s->subscriber);
    return true;
}

void purge_end_subscription(session *s)
{
    if (s->subscriber.deliver)
        purge_service_unsubscribe(&s->subscriber);
}

static bool do_purged(session *s, slice rest, cd_error *err)
{
    uint64_t number;
    if (!slice_to_uint(rest, 10, &number))
        return CD_FAIL(err, CD_INVALID, "purged takes the number of a purge");
    /* A number that was left over from an earlier peerd must not confirm this one's purges. */
    if (number <= s->subscriber.delivered)
        node_purge_applied(s->services.node, number);
    return true;
}

static bool do_purge_all(session *s, slice url, cd_error *err)
{
    if (slice_starts(url, "key:"))
        return CD_FAIL(err, CD_INVALID, "a proxy purges by URL, not by key");
    return purge_service_purge_all(s->services.purges, url, err);
}

static bool do_progress(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    return session_reply_json(s, purge_service_progress(s->services.purges), err);
}

const command purge_commands[] = {
    {"purge", do_purge, COMMAND_EVENT},
    {"invalidate", do_invalidate, COMMAND_EVENT},
    {"purged", do_purged, COMMAND_EVENT},
    {"outdated", do_outdated, COMMAND_EVENT},
    {"ban", do_ban, COMMAND_EVENT},
    {"subscribe-purges", do_subscribe, COMMAND_ADMIN},
    {"purge-all", do_purge_all, COMMAND_ADMIN},
    {"purge-progress", do_progress, COMMAND_QUERY},
    {0},
};
