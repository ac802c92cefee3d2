/* The siblings' purges, from their arrival until this node's proxy has applied them. */
#include <sys/param.h>

#include "digest/core/assert.h"
#include "digest/purge/state.h"

/* A sibling keeps to its window, but starts a new one when its peerd restarts. */
enum { MAX_PENDING_BYTES = 2 * CD_RELAY_WINDOW_BYTES + CD_PURGE_MAX_TEXT_BYTES };

bool cd_relay_transmit(cd_relay *r, cd_node_id to, const cd_relay_message *message)
{
    cd_buf_clear(&r->scratch);
    cd_relay_encode(message, &r->scratch);
    if (r->scratch.failed)
        return false;
    const cd_span body = {r->scratch.data, r->scratch.len, false};
    return r->host.send(r->host.context, to, message->type, body);
}

static cd_log_cursor *find_cursor(cd_relay *r, uint64_t log_id)
{
    for (size_t i = 0; i < r->cursor_count; i++)
        if (r->cursors[i].log_id == log_id)
            return &r->cursors[i];
    return NULL;
}

/* Gives the number of cursors if it has none. */
static size_t place_of_member(const cd_relay *r, cd_node_id member)
{
    size_t i = 0;
    while (i < r->cursor_count && r->cursors[i].member != member)
        i++;
    return i;
}

static cd_log_cursor *cursor_of_member(cd_relay *r, cd_node_id member)
{
    const size_t i = place_of_member(r, member);
    return i < r->cursor_count ? &r->cursors[i] : NULL;
}

bool cd_relay_has_caught_up(const cd_relay *relay, cd_node_id member)
{
    const size_t i = place_of_member(relay, member);
    return i < relay->cursor_count && relay->cursors[i].applied >= relay->cursors[i].offered_last;
}

static cd_log_cursor *least_recent_cursor(cd_relay *r)
{
    cd_log_cursor *oldest = &r->cursors[0];
    for (size_t i = 1; i < r->cursor_count; i++)
        if (r->cursors[i].offered < oldest->offered)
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
    if (!cd_purge_queue_push(&r->inbox, record, (slice){record->text, record->len}))
        return false;
    r->own_queued = record->sequence;
    return true;
}

bool cd_relay_purge_here(cd_relay *relay, const cd_purge *purge)
{
    const cd_purge_record fields = cd_record_of(purge);
    const bool ok = cd_inbox_has_room(relay) && !cd_purge_fault(purge) &&
                    cd_purge_queue_push(&relay->inbox, &fields, purge->text);
    relay->counters.refused += !ok;
    return ok;
}

static void follow(cd_relay *r, cd_node_id member, const cd_relay_message *offer, cd_moment now)
{
    cd_log_cursor *previous = cursor_of_member(r, member);
    if (previous)
        previous->member = 0;
    cd_log_cursor *cursor = cd_inbox_cursor(r, offer->log_id);
    cursor->member = member;
    cursor->offered = now;
    cursor->offered_last = offer->extra;
    const cd_relay_message reply = {CD_RELAY_FOLLOW, .previous = cursor->received,
                                    .sequence = cursor->applied, .extra = CD_RELAY_KNOWS_ALL_KINDS};
    cd_relay_transmit(r, member, &reply);
}

/* What needs nothing of the proxy is applied as soon as all before it is. */
static void advance(cd_relay *r, cd_log_cursor *cursor, uint64_t sequence)
{
    cursor->applied = cursor->pending_bytes == 0 ? cursor->received : sequence;
    cursor->moved = true;
    r->any_cursor_moved = true;
}

static bool enqueue(cd_relay *r, cd_log_cursor *cursor, const cd_relay_message *message,
                    const cd_purge *purge)
{
    cd_purge_record fields = cd_record_of(purge);
    fields.log_id = cursor->log_id;
    fields.sequence = message->sequence;
    fields.ordered = message->ordered;
    if (cursor->pending_bytes >= MAX_PENDING_BYTES ||
        !cd_purge_queue_push(&r->inbox, &fields, purge->text))
        return false;
    cursor->pending_bytes += cd_purge_record_bytes(purge->text.len);
    return true;
}

static bool receive_gap(cd_relay *r, cd_log_cursor *cursor, const cd_relay_message *gap,
                        cd_moment moment)
{
    if (!r->restored && moment < r->started)
        return true; /* a new node has not missed the purges from before it joined */
    const cd_purge flush = {.kind = CD_PURGE_EVERYTHING, .moment = moment};
    if (r->config.flushes && !enqueue(r, cursor, gap, &flush))
        return false;
    r->counters.gaps++;
    r->host.missed(r->host.context, cursor->member, moment);
    return true;
}

static bool receive_purge(cd_relay *r, cd_log_cursor *cursor, const cd_relay_message *message,
                          cd_moment moment)
{
    cd_purge purge = message->purge;
    purge.moment = moment;
    purge.id = cd_purge_id(cursor->log_id, message->sequence);
    if (purge.mode != CD_PURGE_REFRESH && !enqueue(r, cursor, message, &purge))
        return false;
    r->counters.received++;
    r->host.learn(r->host.context, &purge);
    return true;
}

/* What is ignored here is sent again: the log's node asks where we are when we fall silent. */
void cd_inbox_receive(cd_relay *r, cd_node_id from, const cd_relay_message *message, cd_moment now)
{
    if (message->type == CD_RELAY_OFFER) {
        if (message->log_id != 0 && message->log_id != r->log_id)
            follow(r, from, message, now);
        else
            r->counters.bad_messages++;
        return;
    }
    cd_log_cursor *cursor = cursor_of_member(r, from);
    if (!cursor || message->previous != cursor->received || message->sequence <= cursor->received)
        return;

    /* The age is as of the sending, so this errs towards too late, which covers more copies. */
    const cd_moment moment = MAX(cd_moment_before(now, message->age_ms), 1);
    if (message->type == CD_RELAY_GAP ? !receive_gap(r, cursor, message, moment)
                                      : !receive_purge(r, cursor, message, moment))
        return;
    cursor->received = message->sequence;
    if (cursor->pending_bytes == 0)
        advance(r, cursor, message->sequence);
}

bool cd_relay_next(const cd_relay *relay, uint64_t number, cd_purge *purge)
{
    const uint64_t previous = MAX(number, relay->inbox.popped);
    const cd_purge_record *record =
        cd_purge_queue_at(&relay->inbox, (size_t)(previous - relay->inbox.popped));
    if (!record)
        return false;
    *purge = cd_record_purge(record);
    purge->number = previous + 1;
    return true;
}

static void finish_siblings(cd_relay *r, const cd_purge_record *record, cd_purge_result result)
{
    cd_log_cursor *cursor = find_cursor(r, record->log_id);
    if (!cursor || record->sequence > cursor->received)
        return; /* it is in no sibling's log, or the cursor has been replaced since */
    cursor->pending_bytes -= MIN(cursor->pending_bytes, cd_purge_record_bytes(record->len));
    advance(r, cursor, record->sequence);
    const cd_relay_message reply = {CD_RELAY_RESULT, .sequence = record->sequence,
                                    .result = result};
    if (record->ordered && cursor->member != 0)
        cd_relay_transmit(r, cursor->member, &reply);
}

void cd_relay_done(cd_relay *relay, cd_purge_result result)
{
    const cd_purge_record *record = cd_purge_queue_at(&relay->inbox, 0);
    CD_ASSERT(record);
    if (record->log_id == relay->log_id) {
        relay->own_applied = record->sequence;
        if (result.outcome != CD_PURGE_DONE)
            relay->own_not_applied = record->sequence;
        relay->host.result(relay->host.context, 0, record->sequence, result);
    } else {
        finish_siblings(relay, record, result);
    }
    relay->counters.applied++;
    relay->counters.not_applied += result.outcome != CD_PURGE_DONE;
    relay->counters.removed += result.removed == CD_REMOVED_UNKNOWN ? 0 : result.removed;
    cd_purge_queue_pop(&relay->inbox);
}

void cd_inbox_acknowledge(cd_relay *r)
{
    for (size_t i = 0; r->any_cursor_moved && i < r->cursor_count; i++) {
        cd_log_cursor *cursor = &r->cursors[i];
        if (!cursor->moved)
            continue;
        CD_ASSERT(cursor->applied <= cursor->received);
        cursor->moved = false;
        cd_relay_message message = {CD_RELAY_SAVED_CURSOR, cursor->log_id,
                                    .sequence = cursor->applied};
        cd_save_entry(r->saver, &message);
        message.type = CD_RELAY_ACK;
        if (cursor->member != 0)
            cd_relay_transmit(r, cursor->member, &message);
    }
    r->any_cursor_moved = false;
}
