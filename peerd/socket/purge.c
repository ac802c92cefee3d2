#include "peerd/socket/purge.h"

#include <inttypes.h>
#include <stdlib.h>

#include "digest/purge/lines.h"
#include "digest/util/moment.h"
#include "peerd/node/copies.h"
#include "peerd/node/purges.h"

enum { MAX_UNREAD_BYTES = 1 << 20, MAX_ORDER_MS = 600000 };

/* Copies. */

static bool take_copy(session *s, slice line, cd_key *key, cd_copy *copy, cd_error *err)
{
    if (!cd_copy_parse(line, copy))
        return CD_FAIL(err, CD_INVALID, "a copy is a fetch id, two Unix times, then a URL");
    return session_take_key(s, copy->name, key, err);
}

static bool do_stored(session *s, slice line, cd_error *err)
{
    cd_key key;
    cd_copy copy;
    if (!take_copy(s, line, &key, &copy, err))
        return false;
    node_store_or_purge(s->services.node, &key, &copy);
    return true;
}

static bool do_listed(session *s, slice line, cd_error *err)
{
    cd_key key;
    cd_copy copy;
    if (!take_copy(s, line, &key, &copy, err))
        return false;
    node_listed(s->services.node, &key, &copy);
    return true;
}

static bool do_emptied(session *s, slice rest, cd_error *err)
{
    cd_moment moment;
    if (!slice_to_uint(rest, 10, &moment))
        return CD_FAIL(err, CD_INVALID, "emptied takes a moment");
    node_emptied(s->services.node, moment);
    return true;
}

/* The proxy's own purges. */

static bool take_purge(slice line, cd_purge *purge, cd_error *err)
{
    if (cd_purge_parse(line, purge))
        return true;
    return CD_FAIL(err, CD_INVALID,
                   "a purge is a kind, hard or soft, a moment, an id, then a text");
}

static bool do_report(session *s, slice line, cd_error *err)
{
    cd_purge purge;
    return take_purge(line, &purge, err) && node_report_purge(s->services.node, purge, false, err);
}

static bool do_order_event(session *s, slice line, cd_error *err)
{
    cd_purge purge;
    return take_purge(line, &purge, err) && node_report_purge(s->services.node, purge, true, err);
}

static bool invalidate(session *s, slice url, uint64_t age_ms, cd_error *err)
{
    cd_key key;
    if (!session_take_key(s, url, &key, err))
        return false;
    if (!slice_starts(url, "key:"))
        return node_invalidate(s->services.node, &key, url, age_ms, err);
    /* The siblings' proxies would need the URL. */
    node_purge(s->services.node, &key, cd_moment_before(moment_now(), age_ms));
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
    const cd_purge ban = {.kind = CD_PURGE_BAN, .text = expression};
    return node_report_purge(s->services.node, ban, false, err);
}

/* Handing purges to the proxy. */

static void put_released_notice(cd_buf *out, const cd_purge *purge)
{
    static const char *const words[] = {
        [CD_PURGE_URL] = "purge", [CD_PURGE_BAN] = "ban", [CD_PURGE_EVERYTHING] = "flush"};
    cd_buf_printf(out, "@%s %" PRIu64, words[purge->kind], purge->number);
}

static bool deliver(void *context, purge_notice notice, const cd_purge *purge)
{
    session *s = context;
    if (s->replies.len + s->notices.len >= MAX_UNREAD_BYTES)
        return false;
    if (notice == NOTICE_PAST_END)
        cd_buf_puts(&s->notices, "@past-end");
    else if (notice == NOTICE_PAST)
        cd_buf_printf(&s->notices, "@past %s", cd_purge_format(purge).text);
    else if (s->subscriber.role == APPLIES_RELEASED)
        put_released_notice(&s->notices, purge);
    else
        cd_buf_printf(&s->notices, "@apply %" PRIu64 " %s", purge->number,
                      cd_purge_format(purge).text);
    if (purge && purge->text.len > 0)
        cd_buf_printf(&s->notices, " %.*s", (int)purge->text.len, purge->text.at);
    cd_buf_puts(&s->notices, "\n");
    if (s->wake)
        s->wake(s);
    return true;
}

static void subscribe(session *s, purge_role role)
{
    if (s->subscriber.deliver)
        return;
    s->subscriber = (purge_subscriber){deliver, s, role};
    purge_service_subscribe(s->services.purges, &s->subscriber);
}

static bool do_subscribe(session *s, slice ignored, cd_error *err)
{
    (void)ignored, (void)err;
    subscribe(s, APPLIES_RELEASED);
    return true;
}

static bool do_follow(session *s, slice role, cd_error *err)
{
    if (!slice_is(role, "apply") && !slice_is(role, "watch"))
        return CD_FAIL(err, CD_INVALID, "follow-purges takes apply or watch");
    subscribe(s, slice_is(role, "apply") ? APPLIES : WATCHES);
    const char *tag_header = s->services.node->config->tag_header;
    if (*tag_header)
        cd_buf_printf(&s->replies, " %s", tag_header);
    return true;
}

static bool confirm(session *s, slice number_text, cd_purge_result result, cd_error *err)
{
    uint64_t number;
    if (!slice_to_uint(number_text, 10, &number))
        return CD_FAIL(err, CD_INVALID, "the number of the purge is missing");
    purge_service_confirm(s->services.purges, &s->subscriber, number, result);
    return true;
}

static bool do_purged(session *s, slice number, cd_error *err)
{
    return confirm(s, number, (cd_purge_result){CD_PURGE_DONE, CD_REMOVED_UNKNOWN}, err);
}

static bool do_applied(session *s, slice rest, cd_error *err)
{
    const slice number = slice_word(&rest);
    cd_purge_result result = {CD_PURGE_DONE};
    if (!slice_to_uint(slice_trim(rest), 10, &result.removed))
        result.removed = CD_REMOVED_UNKNOWN;
    return confirm(s, number, result, err);
}

static bool do_not_applied(session *s, slice rest, cd_error *err)
{
    const slice number = slice_word(&rest);
    const bool is_unsupported = slice_is(slice_trim(rest), "unsupported");
    const cd_purge_outcome outcome = is_unsupported ? CD_PURGE_UNSUPPORTED : CD_PURGE_FAILED;
    return confirm(s, number, (cd_purge_result){outcome, CD_REMOVED_UNKNOWN}, err);
}

/* Ordering purges. */

static bool order_everywhere(session *s, const cd_purge *purge, cd_error *err)
{
    if (!s->services.node->config->purge_siblings)
        return CD_FAIL(err, CD_INVALID, "this node does not have purge-siblings set");
    return purge_service_order(s->services.purges, &s->order, purge, err);
}

static bool do_purge_all(session *s, slice url, cd_error *err)
{
    return order_everywhere(s, &(cd_purge){.kind = CD_PURGE_URL, .text = url}, err);
}

static bool do_purge_order(session *s, slice line, cd_error *err)
{
    cd_purge purge;
    return take_purge(line, &purge, err) && order_everywhere(s, &purge, err);
}

static bool do_progress(session *s, slice ignored, cd_error *err)
{
    (void)ignored;
    return session_reply_json(s, purge_service_progress(s->services.purges, &s->order), err);
}

/* An `order` that has not been answered. */
typedef struct awaited_order {
    purge_order order; /* first, so that the callback can find the rest */
    session *session;
    uint64_t id;
    LIST_ENTRY(awaited_order) link;
} awaited_order;

static void release(awaited_order *a)
{
    purge_order_end(&a->order);
    LIST_REMOVE(a, link);
    free(a);
}

static void on_finished(purge_order *order)
{
    awaited_order *a = (awaited_order *)order;
    session *s = a->session;
    bool is_confirmed;
    char *results = purge_service_results(s->services.purges, order, &is_confirmed);
    cd_buf_printf(&s->notices, "@%" PRIu64 " purged %s %s\n", a->id,
                  is_confirmed ? "confirmed" : "unconfirmed", results ? results : "[]");
    free(results);
    release(a);
    if (s->wake)
        s->wake(s);
}

static bool do_order(session *s, slice rest, cd_error *err)
{
    uint64_t timeout_ms;
    cd_purge purge;
    if (!s->trusted)
        return CD_FAIL(err, CD_INVALID,
                       "only root, peerd's user or group, and socket-owner may use order");
    if (!slice_to_uint(slice_word(&rest), 10, &timeout_ms) || timeout_ms > MAX_ORDER_MS)
        return CD_FAIL(err, CD_INVALID, "order takes a timeout of up to %d ms, then a purge",
                       MAX_ORDER_MS);
    if (!take_purge(rest, &purge, err))
        return false;
    awaited_order *a = malloc(sizeof *a);
    if (!a)
        return CD_FAIL_MEMORY(err);
    *a = (awaited_order){{on_finished, uv_now(s->services.node->loop) + timeout_ms}, s, s->id};
    LIST_INSERT_HEAD(&s->awaited_orders, a, link);
    if (purge_service_order(s->services.purges, &a->order, &purge, err))
        return true;
    release(a);
    return false;
}

void purge_end_session(session *s)
{
    if (s->subscriber.deliver)
        purge_service_unsubscribe(&s->subscriber);
    purge_order_end(&s->order);
    for (awaited_order *a = LIST_FIRST(&s->awaited_orders), *next; a; a = next) {
        next = LIST_NEXT(a, link);
        release(a);
    }
}

const command purge_commands[] = {
    {"stored", do_stored, COMMAND_EVENT},
    {"listed", do_listed, COMMAND_EVENT},
    {"report", do_report, COMMAND_EVENT},
    {"applied", do_applied, COMMAND_EVENT},
    {"purge", do_purge, COMMAND_EVENT},
    {"invalidate", do_invalidate, COMMAND_EVENT},
    {"purged", do_purged, COMMAND_EVENT},
    {"outdated", do_outdated, COMMAND_EVENT},
    {"ban", do_ban, COMMAND_EVENT},
    {"not-applied", do_not_applied, COMMAND_EVENT},
    {"emptied", do_emptied, COMMAND_EVENT},
    {"order", do_order, COMMAND_TAGGED},
    {"order-event", do_order_event, COMMAND_EVENT},
    {"follow-purges", do_follow, COMMAND_ADMIN},
    {"subscribe-purges", do_subscribe, COMMAND_ADMIN},
    {"purge-all", do_purge_all, COMMAND_ADMIN},
    {"purge-order", do_purge_order, COMMAND_ADMIN},
    {"purge-progress", do_progress, COMMAND_QUERY},
    {0},
};
