/* This node's purges, and how far each sibling has followed them. */
#include <stdlib.h>
#include <sys/param.h>

#include "digest/core/assert.h"
#include "digest/core/mix.h"
#include "digest/purge/state.h"

void cd_log_set_seed(cd_relay *r, uint64_t seed)
{
    r->log_seed = seed;
    r->log_id = cd_mix(seed ^ r->config.name_hash) | 1;
}

static cd_follower *find_follower(const cd_relay *r, cd_node_id id)
{
    for (size_t i = 0; i < r->follower_count; i++)
        if (r->followers[i].id == id)
            return &r->followers[i];
    return NULL;
}

bool cd_relay_set_members(cd_relay *relay, const cd_node_id *members, size_t count, uint64_t now_ms)
{
    cd_follower *next = calloc(count + 1, sizeof *next);
    if (!next)
        return false;
    for (size_t i = 0; i < count; i++) {
        const cd_follower *known = find_follower(relay, members[i]);
        next[i] = known ? *known : (cd_follower){members[i], .retry_ms = now_ms};
    }
    free(relay->followers);
    relay->followers = next;
    relay->follower_count = count;
    return true;
}

const cd_purge_record *cd_log_append(cd_relay *r, const cd_relay_message *purge, uint64_t time_ms)
{
    CD_ASSERT(purge->sequence > cd_relay_last(r));
    const cd_purge_record fields = {r->log_id, purge->sequence, time_ms, .kind = purge->kind};
    const cd_purge_record *record = cd_purge_queue_push(&r->log, &fields, purge->text);
    if (!record)
        return NULL;
    r->last_sequence = MAX(r->last_sequence, purge->sequence);
    while (r->log.count > 1 && cd_purge_queue_bytes_from(&r->log, 0) > r->config.log_bytes) {
        const cd_purge_record *oldest = cd_purge_queue_at(&r->log, 0);
        r->dropped = oldest->sequence;
        r->dropped_ms = MAX(r->dropped_ms, oldest->time_ms);
        cd_purge_queue_pop(&r->log);
    }
    return record;
}

/* NULL when out of memory. */
static const cd_purge_record *log_purge(cd_relay *r, cd_purge_kind kind, slice text,
                                        uint64_t time_ms)
{
    const cd_relay_message entry = {CD_RELAY_SAVED_PURGE, .sequence = r->last_sequence + 1,
                                    .kind = kind, .text = text};
    const cd_purge_record *record = cd_log_append(r, &entry, time_ms);
    if (!record)
        return NULL;
    r->counters.logged++;
    cd_relay_write(r, &entry, r->save, r->save_context);
    cd_relay_hold(r, record);
    return record;
}

static bool refuse(cd_relay *r)
{
    r->counters.refused++;
    return false;
}

bool cd_relay_report(cd_relay *relay, cd_purge_kind kind, slice text, uint64_t time_ms,
                     cd_error *err)
{
    if (!cd_purge_check(kind, text, err))
        return refuse(relay);
    if (log_purge(relay, kind, text, time_ms))
        return true;
    cd_error_set(err, CD_NO_MEMORY, "out of memory");
    return refuse(relay);
}

static bool check_room(const cd_relay *r, size_t text_len, cd_error *err)
{
    if (!cd_inbox_has_room(r))
        return CD_FAIL(err, CD_TOO_LARGE, "this node's proxy has yet to apply %zu earlier purges",
                       r->inbox.count);
    for (size_t i = 0; i < r->follower_count; i++) {
        const size_t first = cd_purge_queue_after(&r->log, r->followers[i].acknowledged);
        const uint64_t backlog_bytes = cd_purge_queue_bytes_from(&r->log, first);
        if (backlog_bytes + cd_purge_record_bytes(text_len) > r->config.log_bytes)
            return CD_FAIL(err, CD_TOO_LARGE,
                           "the log is full of purges that a sibling has yet to apply; wait, or "
                           "raise purge-log");
    }
    return true;
}

bool cd_relay_purge_all(cd_relay *relay, slice url, uint64_t now_ms, cd_error *err)
{
    if (!cd_purge_check(CD_PURGE_URL, url, err) || !check_room(relay, url.len, err))
        return refuse(relay);
    const cd_purge_record *record = log_purge(relay, CD_PURGE_URL, url, now_ms);
    bool queued = false;
    if (record)
        queued = cd_inbox_put_own(relay, record);
    if (queued)
        return true;
    cd_error_set(err, CD_NO_MEMORY, "out of memory");
    return refuse(relay);
}

uint64_t cd_relay_last(const cd_relay *relay)
{
    const cd_purge_record *last = cd_purge_queue_at(&relay->log, relay->log.count - 1);
    return last ? last->sequence : relay->dropped;
}

uint64_t cd_relay_confirmed(const cd_relay *relay, cd_node_id member)
{
    if (member == 0)
        return relay->own_applied < relay->own_queued ? relay->own_applied : cd_relay_last(relay);
    const cd_follower *f = find_follower(relay, member);
    return f ? f->acknowledged : 0;
}

void cd_log_receive(cd_relay *r, cd_node_id from, const cd_relay_message *message, uint64_t now_ms)
{
    cd_follower *f = find_follower(r, from);
    if (!f)
        return;
    const bool follows = message->type == CD_RELAY_FOLLOW;
    const uint64_t position = follows ? message->previous : r->last_sequence;
    if (position > r->last_sequence || message->sequence > position) {
        r->counters.bad_messages++;
        return;
    }
    if (follows) {
        f->following = true;
        f->sent = message->previous;
    }
    f->acknowledged = message->sequence;
    f->sent = MAX(f->sent, f->acknowledged);
    f->retry_ms = now_ms + CD_RELAY_RETRY_MS;
}

static bool is_window_open(const cd_relay *r, const cd_follower *f, size_t next)
{
    const size_t first = cd_purge_queue_after(&r->log, f->acknowledged);
    const uint64_t unacknowledged_bytes =
        cd_purge_queue_bytes_from(&r->log, first) - cd_purge_queue_bytes_from(&r->log, next);
    return unacknowledged_bytes < CD_RELAY_WINDOW_BYTES;
}

/* False if there is nothing to send, or no room for it. */
static bool send_next(cd_relay *r, cd_follower *f, uint64_t now_ms)
{
    const size_t next = cd_purge_queue_after(&r->log, f->sent);
    const cd_purge_record *record = cd_purge_queue_at(&r->log, next);
    if (!record || !is_window_open(r, f, next))
        return false;
    cd_relay_message message = {CD_RELAY_PURGE,
                                .previous = f->sent,
                                .sequence = record->sequence,
                                .age_ms = now_ms - MIN(record->time_ms, now_ms),
                                .kind = record->kind,
                                .text = cd_record_text(record)};
    if (f->sent < r->dropped)
        message = (cd_relay_message){CD_RELAY_GAP, .previous = f->sent, .sequence = r->dropped,
                                     .age_ms = now_ms - MIN(r->dropped_ms, now_ms)};
    if (!cd_relay_transmit(r, f->id, &message))
        return false;
    r->counters.overruns += message.type == CD_RELAY_GAP && f->sent > 0;
    if (f->sent == f->acknowledged)
        f->retry_ms = now_ms + CD_RELAY_RETRY_MS;
    f->sent = message.sequence;
    return true;
}

void cd_log_send(cd_relay *r, uint64_t now_ms)
{
    for (size_t i = 0; i < r->follower_count; i++) {
        cd_follower *f = &r->followers[i];
        while (f->following && f->sent < cd_relay_last(r))
            if (!send_next(r, f, now_ms))
                break;
        /* Its reply repairs the loss of any message, in either direction. */
        const bool is_behind = !f->following || f->acknowledged < f->sent;
        if (is_behind && now_ms >= f->retry_ms) {
            cd_relay_transmit(r, f->id, &(cd_relay_message){CD_RELAY_OFFER, r->log_id});
            f->retry_ms = now_ms + CD_RELAY_RETRY_MS;
        }
    }
}
