/* The siblings' purges, from their arrival until this node's proxy has applied them. */
#include <sys/param.h>

#include "digest/core/assert.h"
#include "digest/purge/state.h"

/* A sibling keeps to its window, but starts a new one when its peerd restarts. */
enum { MAX_PENDING_BYTES = 2 * CD_RELAY_WINDOW_BYTES + CD_PURGE_MAX_TEXT_BYTES };

static cd_log_cursor *find_cursor(cd_relay *r, uint64_t log_id)
{
    for (size_t i = 0; i < r->cursor_count; i++)
        if (r->cursors[i].log_id == log_id)
            return &r->cursors[i];
    return NULL;
}

static cd_log_cursor *cursor_of_member(cd_relay *r, cd_node_id member)
{
    for (size_t i = 0; i < r->cursor_count; i++)
        if (r->cursors[i].member == member)
            return &r->cursors[i];
    return NULL;
}

static cd_log_cursor *least_recent_cursor(cd_relay *r)
{
    cd_log_cursor *oldest = &r->cursors[0];
    for (size_t i = 1; i < r->cursor_count; i++)
        if (r->cursors[i].offered_ms < oldest->offered_ms)
            oldest = &r->cursors[i];
    return oldest;
}

cd_log_cursor *cd_inbox_cursor(cd_relay *r, uint64_t log_id)
{
    cd_log_cursor *cursor = find_cursor(r, log_id);
    if (cursor)
        return cursor;
    if (r->cursor_count < CD_RELAY_MAX_CURSORS)
        cursor = &r->cursors[r->cursor_count++];
    else
        cursor = least_recent_cursor(r);
    *cursor = (cd_log_cursor){.log_id = log_id};
    return cursor;
}

bool cd_inbox_has_room(const cd_relay *r)
{
    return cd_purge_queue_bytes_from(&r->inbox, 0) < CD_RELAY_MAX_LOCAL_BYTES;
}

bool cd_inbox_put_own(cd_relay *r, const cd_purge_record *record)
{
    if (!cd_purge_queue_push(&r->inbox, record, cd_record_text(record)))
        return false;
    r->own_queued = record->sequence;
    return true;
}

bool cd_relay_purge_here(cd_relay *relay, slice url)
{
    const cd_purge_record *record = NULL;
    if (cd_inbox_has_room(relay) && cd_purge_check(CD_PURGE_URL, url, NULL))
        record = cd_purge_queue_push(&relay->inbox, &(cd_purge_record){.kind = CD_PURGE_URL}, url);
    relay->counters.refused += record == NULL;
    return record != NULL;
}

static void follow(cd_relay *r, cd_node_id member, uint64_t log_id, uint64_t now_ms)
{
    cd_log_cursor *previous = cursor_of_member(r, member);
    if (previous)
        previous->member = 0;
    cd_log_cursor *cursor = cd_inbox_cursor(r, log_id);
    cursor->member = member;
    cursor->offered_ms = now_ms;
    const cd_relay_message reply = {CD_RELAY_FOLLOW, .previous = cursor->received,
                                    .sequence = cursor->applied};
    cd_relay_transmit(r, member, &reply);
}

static const cd_purge_record *enqueue(cd_relay *r, cd_log_cursor *cursor, cd_purge_kind kind,
                                      const cd_relay_message *message, uint64_t time_ms)
{
    if (cursor->pending_bytes >= MAX_PENDING_BYTES)
        return NULL;
    const cd_purge_record fields = {cursor->log_id, message->sequence, time_ms, .kind = kind};
    const cd_purge_record *record = cd_purge_queue_push(&r->inbox, &fields, message->text);
    if (record) {
        cursor->received = message->sequence;
        cursor->pending_bytes += cd_purge_record_bytes(record->len);
    }
    return record;
}

static void receive_gap(cd_relay *r, cd_log_cursor *cursor, const cd_relay_message *gap,
                        uint64_t time_ms)
{
    /* A new node has not missed the purges from before it joined. */
    const bool missed = r->restored || time_ms >= r->started_ms;
    if (missed && r->config.flushes) {
        if (!enqueue(r, cursor, CD_PURGE_EVERYTHING, gap, time_ms))
            return;
    }
    cursor->received = gap->sequence;
    if (missed) {
        r->counters.gaps++;
        r->host.missed(r->host.context, cursor->member, time_ms);
    } else if (cursor->pending_bytes == 0) {
        cursor->applied = gap->sequence;
        cursor->checkpoint.next = gap->sequence;
        r->checkpoint_ms = 0;
    }
}

/* What is ignored here is sent again, since the log's node asks where we are when we fall silent.
 */
void cd_inbox_receive(cd_relay *r, cd_node_id from, const cd_relay_message *message,
                      uint64_t now_ms)
{
    if (message->type == CD_RELAY_OFFER) {
        if (message->log_id != 0 && message->log_id != r->log_id)
            follow(r, from, message->log_id, now_ms);
        else
            r->counters.bad_messages++;
        return;
    }
    cd_log_cursor *cursor = cursor_of_member(r, from);
    if (!cursor || message->previous != cursor->received || message->sequence <= cursor->received)
        return;

    /* The age is as of the sending, so this errs towards too late, which bars more copies. */
    const uint64_t time_ms = now_ms - MIN(message->age_ms, now_ms);
    if (message->type == CD_RELAY_GAP) {
        receive_gap(r, cursor, message, time_ms);
        return;
    }
    const cd_purge_record *record = enqueue(r, cursor, message->kind, message, time_ms);
    if (record) {
        r->counters.received++;
        cd_relay_hold(r, record);
    }
}

bool cd_relay_next(const cd_relay *relay, uint64_t number, cd_purge *purge)
{
    const uint64_t previous = MAX(number, relay->inbox.popped);
    const cd_purge_record *record =
        cd_purge_queue_at(&relay->inbox, (size_t)(previous - relay->inbox.popped));
    if (record)
        *purge = (cd_purge){previous + 1, record->kind, cd_record_text(record)};
    return record != NULL;
}

static void advance_cursor(cd_relay *r, const cd_purge_record *record)
{
    cd_log_cursor *cursor = find_cursor(r, record->log_id);
    if (!cursor || record->sequence > cursor->received)
        return; /* it is in no sibling's log, or the cursor has been replaced since */
    cursor->pending_bytes -= MIN(cursor->pending_bytes, cd_purge_record_bytes(record->len));
    cursor->applied = record->sequence;
    cursor->moved = true;
    r->any_cursor_moved = true;
}

void cd_relay_applied(cd_relay *relay, uint64_t number)
{
    while (relay->inbox.count > 0 && relay->inbox.popped < number) {
        const cd_purge_record *record = cd_purge_queue_at(&relay->inbox, 0);
        if (record->log_id == relay->log_id)
            relay->own_applied = record->sequence;
        else
            advance_cursor(relay, record);
        relay->counters.applied++;
        cd_purge_queue_pop(&relay->inbox);
    }
}

void cd_inbox_acknowledge(cd_relay *r)
{
    for (size_t i = 0; r->any_cursor_moved && i < r->cursor_count; i++) {
        cd_log_cursor *cursor = &r->cursors[i];
        if (!cursor->moved)
            continue;
        CD_ASSERT(cursor->applied <= cursor->received);
        cursor->moved = false;
        const cd_relay_message ack = {CD_RELAY_ACK, .sequence = cursor->applied};
        if (cursor->member != 0)
            cd_relay_transmit(r, cursor->member, &ack);
    }
    r->any_cursor_moved = false;
}
