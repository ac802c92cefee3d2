/*
 * The relay across restarts. Moments hold for as long as the host is up. No clock can be trusted
 * to span a reboot, so the time that it took counts as nothing: that covers more copies, never
 * fewer.
 */
#include <sys/param.h>

#include "digest/purge/state.h"

/*
 * A sibling may have followed purges that a crash kept from being saved. Each start skips this
 * many sequence numbers, so that none is used twice.
 */
#define SKIPPED_AT_START (UINT64_C(1) << 24)
#define MAX_SEQUENCE (UINT64_C(1) << 62)
#define SAVE_CLOCK_US (UINT64_C(60) * 1000000)

static cd_relay_message describe_log(const cd_relay *r)
{
    return (cd_relay_message){
        CD_RELAY_SAVED_LOG,       r->log_seed, r->dropped, r->last_sequence, .boot = r->config.boot,
        .moment = r->saved_moment};
}

/* Moves the restored moments to another boot's clock, on which the latest of them is `moment`. */
static void rebase(cd_relay *r, uint32_t boot, cd_moment moment)
{
    for (size_t i = 0; i < r->log.count; i++) {
        cd_purge_record *record = cd_purge_queue_at(&r->log, i);
        record->moment = moment - MIN(moment, r->saved_moment - record->moment);
    }
    r->dropped_moment = moment - MIN(moment, r->saved_moment - r->dropped_moment);
    r->saved_boot = boot;
    r->saved_moment = moment;
    r->has_rebased |= r->log.count > 0;
}

static void follow_clock(cd_relay *r, const cd_relay_message *entry)
{
    if (entry->boot != r->saved_boot)
        rebase(r, entry->boot, entry->moment);
    r->saved_moment = MAX(r->saved_moment, entry->moment);
}

static bool restore_log(cd_relay *r, const cd_relay_message *entry)
{
    if (entry->previous > entry->sequence)
        return false;
    follow_clock(r, entry);
    if (!r->restored) {
        cd_log_set_seed(r, entry->log_id);
        r->dropped = entry->previous;
        r->dropped_moment = entry->moment;
    }
    r->restored = true;
    r->last_sequence = MAX(r->last_sequence, entry->sequence);
    return true;
}

static bool restore_purge(cd_relay *r, cd_relay_message entry)
{
    follow_clock(r, &entry);
    /* Release 0.2 did not say which of its purges the proxy had carried out itself. */
    entry.ordered |= entry.boot == 0 && entry.purge.kind == CD_PURGE_URL;
    return cd_log_append(r, &entry) != NULL;
}

bool cd_relay_restore(cd_relay *relay, const cd_relay_message *entry)
{
    if (entry->sequence > MAX_SEQUENCE)
        return false;
    if (entry->type == CD_RELAY_SAVED_LOG)
        return restore_log(relay, entry);
    if (!relay->restored)
        return false;
    if (entry->type == CD_RELAY_SAVED_PURGE && entry->sequence > cd_relay_last(relay))
        return restore_purge(relay, *entry);
    if (entry->type != CD_RELAY_SAVED_CURSOR || entry->log_id == 0)
        return false;
    if (entry->log_id == relay->log_id) {
        relay->own_applied = relay->own_saved = entry->sequence;
    } else {
        cd_log_cursor *cursor = cd_inbox_cursor(relay, entry->log_id);
        cursor->applied = cursor->received = entry->sequence;
    }
    return true;
}

static void log_the_loss(cd_relay *r)
{
    const cd_relay_message entry = {
        CD_RELAY_SAVED_PURGE, .sequence = r->last_sequence + 1, .purge.kind = CD_PURGE_EVERYTHING,
        .lost = true,         .boot = r->config.boot,           .moment = r->started};
    if (cd_log_append(r, &entry))
        cd_save_entry(r->saver, &entry);
    r->restored = true;
}

bool cd_relay_start(cd_relay *relay, cd_saver saver, bool lost_entries)
{
    relay->saver = saver;
    if (relay->saved_boot != relay->config.boot || relay->saved_moment > relay->started)
        rebase(relay, relay->config.boot, relay->started);
    relay->saved_moment = relay->started;
    if (relay->restored)
        relay->last_sequence += SKIPPED_AT_START;
    const cd_relay_message entry = describe_log(relay);
    cd_save_entry(saver, &entry);

    const cd_purge_queue *log = &relay->log;
    for (size_t i = cd_purge_queue_after(log, relay->own_applied); i < log->count; i++) {
        const cd_purge_record *record = cd_purge_queue_at(log, i);
        const cd_purge purge = cd_record_purge(record);
        if (record->ordered && purge.mode != CD_PURGE_REFRESH) {
            relay->host.learn(relay->host.context, &purge);
            relay->counters.refused += !cd_inbox_put_own(relay, record);
        }
    }
    if (lost_entries && !relay->config.is_alone)
        log_the_loss(relay);
    return relay->has_rebased;
}

static cd_relay_message describe_own_cursor(const cd_relay *r)
{
    return (cd_relay_message){CD_RELAY_SAVED_CURSOR, r->log_id, .sequence = r->own_applied};
}

void cd_saved_tick(cd_relay *r, cd_moment now)
{
    if (r->own_saved != r->own_applied) {
        const cd_relay_message entry = describe_own_cursor(r);
        cd_save_entry(r->saver, &entry);
        r->own_saved = r->own_applied;
    }
    if (r->log.count > 0 && now >= r->saved_moment + SAVE_CLOCK_US) {
        r->saved_moment = now;
        const cd_relay_message entry = describe_log(r);
        cd_save_entry(r->saver, &entry);
    }
}

void cd_relay_save_all(const cd_relay *relay, cd_saver saver)
{
    /* The first entry's moment is that of the last record dropped. */
    cd_relay_message entry = describe_log(relay);
    entry.moment = relay->dropped_moment;
    cd_save_entry(saver, &entry);
    entry = describe_log(relay);
    cd_save_entry(saver, &entry);
    for (size_t i = 0; i < relay->log.count; i++) {
        const cd_purge_record *record = cd_purge_queue_at(&relay->log, i);
        entry = (cd_relay_message){CD_RELAY_SAVED_PURGE,
                                   .sequence = record->sequence,
                                   .purge = cd_record_purge(record),
                                   .ordered = record->ordered,
                                   .lost = record->lost,
                                   .boot = relay->config.boot,
                                   .moment = record->moment};
        cd_save_entry(saver, &entry);
    }
    entry = describe_own_cursor(relay);
    cd_save_entry(saver, &entry);
    for (size_t i = 0; i < relay->cursor_count; i++) {
        entry.log_id = relay->cursors[i].log_id;
        entry.sequence = relay->cursors[i].applied;
        cd_save_entry(saver, &entry);
    }
}
