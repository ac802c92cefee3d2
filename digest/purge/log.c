/* This node's purges, and how far each sibling has followed them. */
#include <stdlib.h>
#include <sys/param.h>

#include "digest/core/assert.h"
#include "digest/purge/state.h"

enum { RETRY_US = 1000 * CD_RELAY_RETRY_MS, US_PER_REFRESH = 1000000 / CD_RELAY_REFRESHES_PER_S };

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

bool cd_relay_set_members(cd_relay *relay, const cd_node_id *members, size_t count)
{
    cd_follower *next = calloc(count + 1, sizeof *next);
    if (!next)
        return false;
    for (size_t i = 0; i < count; i++) {
        const cd_follower *known = find_follower(relay, members[i]);
        next[i] = known ? *known : (cd_follower){members[i]};
    }
    free(relay->followers);
    relay->followers = next;
    relay->follower_count = count;
    return true;
}

const cd_purge_record *cd_log_append(cd_relay *r, const cd_relay_message *entry)
{
    CD_ASSERT(entry->sequence > cd_relay_last(r));
    cd_purge_record fields = cd_record_of(&entry->purge);
    fields.log_id = r->log_id;
    fields.sequence = entry->sequence;
    fields.moment = entry->moment;
    fields.id = cd_purge_id(r->log_id, entry->sequence);
    fields.ordered = entry->ordered;
    fields.lost = entry->lost;
    const cd_purge_record *record = cd_purge_queue_push(&r->log, &fields, entry->purge.text);
    if (!record)
        return NULL;
    r->last_sequence = MAX(r->last_sequence, entry->sequence);
    while (r->log.count > 1 && cd_purge_queue_bytes_from(&r->log, 0) > r->config.log_bytes) {
        const cd_purge_record *oldest = cd_purge_queue_at(&r->log, 0);
        r->dropped = oldest->sequence;
        r->dropped_moment = MAX(r->dropped_moment, oldest->moment);
        cd_purge_queue_pop(&r->log);
    }
    return record;
}

static bool log_purge(cd_relay *r, const cd_purge *purge, bool ordered, cd_error *err)
{
    const cd_relay_message entry = {CD_RELAY_SAVED_PURGE,   .sequence = r->last_sequence + 1,
                                    .purge = *purge,        .ordered = ordered,
                                    .boot = r->config.boot, .moment = purge->moment};
    const cd_purge_record *record = cd_log_append(r, &entry);
    if (!record)
        return CD_FAIL(err, CD_NO_MEMORY, "out of memory");
    r->counters.logged += !r->config.is_alone;
    cd_save_entry(r->saver, &entry);
    const cd_purge logged = cd_record_purge(record);
    r->host.learn(r->host.context, &logged);
    return !ordered || cd_inbox_put_own(r, record) || CD_FAIL(err, CD_NO_MEMORY, "out of memory");
}

static bool check_purge(const cd_purge *purge, cd_error *err)
{
    const char *fault = cd_purge_fault(purge);
    return !fault || CD_FAIL(err, CD_INVALID, "%s", fault);
}

static bool is_past_refresh_rate(cd_relay *r, const cd_purge *purge)
{
    if (purge->mode != CD_PURGE_REFRESH)
        return false;
    const cd_moment paid = MAX(r->refreshes_paid, purge->moment) + US_PER_REFRESH;
    if (paid - purge->moment > (uint64_t)CD_RELAY_REFRESH_BURST * US_PER_REFRESH)
        return true;
    r->refreshes_paid = paid;
    return false;
}

bool cd_relay_report(cd_relay *relay, const cd_purge *purge, cd_error *err)
{
    const bool stays_here = relay->config.is_alone || is_past_refresh_rate(relay, purge);
    if (!stays_here && check_purge(purge, err) && log_purge(relay, purge, false, err))
        return true;
    relay->counters.refused += !stays_here;
    cd_purge unlogged = *purge;
    unlogged.id = 0;
    relay->host.learn(relay->host.context, &unlogged);
    return stays_here;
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

bool cd_relay_order(cd_relay *relay, const cd_purge *purge, cd_error *err)
{
    const bool ok = (purge->mode != CD_PURGE_REFRESH ||
                     CD_FAIL(err, CD_INVALID, "a refresh can be reported, but not ordered")) &&
                    check_purge(purge, err) && check_room(relay, purge->text.len, err) &&
                    log_purge(relay, purge, true, err);
    relay->counters.refused += !ok;
    return ok;
}

uint64_t cd_relay_last(const cd_relay *relay)
{
    const cd_purge_record *last = cd_purge_queue_at(&relay->log, relay->log.count - 1);
    return last ? last->sequence : relay->dropped;
}

/* While the last purge is one that was not applied, it does not count. */
uint64_t cd_relay_confirmed(const cd_relay *relay, cd_node_id member)
{
    const uint64_t last = cd_relay_last(relay);
    cd_follower own = {.not_applied = relay->own_not_applied};
    own.acknowledged = relay->own_applied < relay->own_queued ? relay->own_applied : last;
    const cd_follower *f = member == 0 ? &own : find_follower(relay, member);
    if (!f)
        return 0;
    return last > 0 && f->not_applied == last ? MIN(f->acknowledged, last - 1) : f->acknowledged;
}

cd_follower_kind cd_relay_follower(const cd_relay *relay, cd_node_id member)
{
    const cd_follower *f = find_follower(relay, member);
    return f ? f->kind : CD_NOT_FOLLOWING;
}

static bool can_apply(const cd_follower *f, const cd_purge_record *record)
{
    if (f->kind == CD_FOLLOWS_ALL)
        return !record->lost;
    return record->mode != CD_PURGE_REFRESH &&
           (record->kind == CD_PURGE_URL || record->kind == CD_PURGE_BAN);
}

/* Release 0.2 acknowledges only the purges that it was sent. */
static void pass_unacknowledged(const cd_relay *r, cd_follower *f)
{
    if (f->kind != CD_FOLLOWS_URLS)
        return;
    for (size_t i = cd_purge_queue_after(&r->log, f->acknowledged); i < r->log.count; i++) {
        const cd_purge_record *record = cd_purge_queue_at(&r->log, i);
        if (record->sequence > f->passed || can_apply(f, record))
            return;
        f->acknowledged = record->sequence;
    }
}

void cd_log_receive(cd_relay *r, cd_node_id from, const cd_relay_message *message, cd_moment now)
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
    if (message->type == CD_RELAY_RESULT) {
        if (message->result.outcome != CD_PURGE_DONE)
            f->not_applied = message->sequence;
        r->host.result(r->host.context, from, message->sequence, message->result);
        return;
    }
    if (follows) {
        f->kind = message->extra & CD_RELAY_KNOWS_ALL_KINDS ? CD_FOLLOWS_ALL : CD_FOLLOWS_URLS;
        f->sent = f->passed = message->previous;
        f->acknowledged = 0;
    }
    f->acknowledged = MAX(f->acknowledged, message->sequence);
    f->sent = MAX(f->sent, message->sequence);
    f->passed = MAX(f->passed, f->sent);
    f->retry = now + RETRY_US;
    pass_unacknowledged(r, f);
}

static bool is_window_open(const cd_relay *r, const cd_follower *f, size_t next)
{
    const size_t first = cd_purge_queue_after(&r->log, f->acknowledged);
    const uint64_t unacknowledged_bytes =
        cd_purge_queue_bytes_from(&r->log, first) - cd_purge_queue_bytes_from(&r->log, next);
    return unacknowledged_bytes < CD_RELAY_WINDOW_BYTES;
}

static uint64_t age_ms_of(cd_moment moment, cd_moment now)
{
    return (now - MIN(moment, now)) / 1000;
}

/* A follower that cannot apply a record is told that it missed it, so it shares no older copy. */
static cd_relay_message describe_next(const cd_relay *r, const cd_follower *f,
                                      const cd_purge_record *record, cd_moment now)
{
    if (f->passed < r->dropped)
        return (cd_relay_message){CD_RELAY_GAP, .previous = f->sent, .sequence = r->dropped,
                                  .age_ms = age_ms_of(r->dropped_moment, now)};
    cd_relay_message message = {can_apply(f, record) ? CD_RELAY_PURGE : CD_RELAY_GAP,
                                .previous = f->sent,
                                .sequence = record->sequence,
                                .age_ms = age_ms_of(record->moment, now),
                                .purge = cd_record_purge(record),
                                .ordered = record->ordered};
    if (f->kind == CD_FOLLOWS_URLS && record->kind == CD_PURGE_URL && record->text[0] != '#')
        message.purge.text.len = strcspn(record->text, "#");
    return message;
}

/* False if there is nothing to send, or no room for it. */
static bool send_next(cd_relay *r, cd_follower *f, cd_moment now)
{
    const size_t next = cd_purge_queue_after(&r->log, f->passed);
    const cd_purge_record *record = cd_purge_queue_at(&r->log, next);
    if (!record || !is_window_open(r, f, next))
        return false;
    const cd_relay_message message = describe_next(r, f, record, now);
    const bool overrun = f->passed < r->dropped;
    if (overrun || record->mode != CD_PURGE_REFRESH || can_apply(f, record)) {
        if (!cd_relay_transmit(r, f->id, &message))
            return false;
        r->counters.overruns += overrun && f->sent > 0;
        f->sent = message.sequence;
        if (message.type == CD_RELAY_GAP)
            f->not_applied = message.sequence;
    }
    if (f->passed == f->acknowledged)
        f->retry = now + RETRY_US;
    f->passed = message.sequence;
    pass_unacknowledged(r, f);
    return true;
}

void cd_log_send(cd_relay *r, cd_moment now)
{
    for (size_t i = 0; i < r->follower_count; i++) {
        cd_follower *f = &r->followers[i];
        while (f->kind != CD_NOT_FOLLOWING && f->passed < cd_relay_last(r))
            if (!send_next(r, f, now))
                break;
        /* Its reply repairs the loss of any message, in either direction. */
        const bool is_behind = f->kind == CD_NOT_FOLLOWING || f->acknowledged < f->passed;
        if (is_behind && now >= f->retry) {
            const cd_relay_message offer = {CD_RELAY_OFFER, r->log_id, .extra = cd_relay_last(r)};
            cd_relay_transmit(r, f->id, &offer);
            f->retry = now + RETRY_US;
        }
    }
}
