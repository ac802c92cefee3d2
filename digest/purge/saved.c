/*
 * The relay across restarts. No time is saved, since no clock can be trusted to span a restart: a
 * restored purge counts as having happened at the start, which bars more copies and never fewer.
 */
#include <sys/param.h>

#include "digest/purge/state.h"

/*
 * A sibling may have followed purges that a crash kept from being saved. Each start skips this
 * many sequence numbers, so that none is used twice.
 */
#define SKIPPED_AT_START (UINT64_C(1) << 24)
#define MAX_SEQUENCE (UINT64_C(1) << 62)

static cd_relay_message describe_log(const cd_relay *r)
{
    return (cd_relay_message){CD_RELAY_SAVED_LOG, r->log_seed, r->dropped, r->last_sequence};
}

static bool restore_log(cd_relay *r, const cd_relay_message *entry)
{
    if (entry->previous > entry->sequence)
        return false;
    if (!r->restored) {
        cd_log_set_seed(r, entry->log_id);
        r->dropped = entry->previous;
        r->dropped_ms = r->started_ms;
    }
    r->restored = true;
    r->last_sequence = MAX(r->last_sequence, entry->sequence);
    return true;
}

bool cd_relay_restore(cd_relay *relay, cd_span entry)
{
    cd_relay_message saved;
    const unsigned type = (unsigned)cd_span_uint(&entry, 1);
    if (!cd_relay_decode(type, entry, &saved) || saved.sequence > MAX_SEQUENCE)
        return false;
    if (type == CD_RELAY_SAVED_LOG)
        return restore_log(relay, &saved);
    if (!relay->restored)
        return false;
    if (type == CD_RELAY_SAVED_PURGE && saved.sequence > cd_relay_last(relay))
        return cd_log_append(relay, &saved, relay->started_ms) != NULL;
    if (type != CD_RELAY_SAVED_CURSOR || saved.log_id == 0)
        return false;
    if (saved.log_id == relay->log_id) {
        relay->own_applied = saved.sequence;
        relay->own_checkpoint = (cd_checkpoint){saved.sequence, saved.sequence};
    } else {
        cd_log_cursor *cursor = cd_inbox_cursor(relay, saved.log_id);
        cursor->applied = saved.sequence;
        cursor->received = saved.sequence;
        cursor->checkpoint = (cd_checkpoint){saved.sequence, saved.sequence};
    }
    return true;
}

void cd_relay_start(cd_relay *relay, cd_relay_saver *save, void *context)
{
    relay->save = save;
    relay->save_context = context;
    if (relay->restored)
        relay->last_sequence += SKIPPED_AT_START;
    const cd_relay_message entry = describe_log(relay);
    cd_relay_write(relay, &entry, save, context);

    const cd_purge_queue *log = &relay->log;
    for (size_t i = cd_purge_queue_after(log, relay->own_applied); i < log->count; i++) {
        const cd_purge_record *record = cd_purge_queue_at(log, i);
        if (record->kind != CD_PURGE_URL)
            continue;
        cd_relay_hold(relay, record);
        relay->counters.refused += !cd_inbox_put_own(relay, record);
    }
}

static void advance(cd_relay *r, cd_checkpoint *checkpoint, uint64_t log_id, uint64_t applied)
{
    const cd_relay_message entry = {CD_RELAY_SAVED_CURSOR, log_id, .sequence = checkpoint->next};
    if (checkpoint->next != checkpoint->saved)
        cd_relay_write(r, &entry, r->save, r->save_context);
    *checkpoint = (cd_checkpoint){checkpoint->next, applied};
}

void cd_saved_tick(cd_relay *r, uint64_t now_ms)
{
    if (now_ms < r->checkpoint_ms)
        return;
    r->checkpoint_ms = now_ms + CD_RELAY_CHECKPOINT_MS;
    advance(r, &r->own_checkpoint, r->log_id, cd_relay_confirmed(r, 0));
    for (size_t i = 0; i < r->cursor_count; i++)
        advance(r, &r->cursors[i].checkpoint, r->cursors[i].log_id, r->cursors[i].applied);
}

void cd_relay_save_all(cd_relay *relay, cd_relay_saver *save, void *context)
{
    cd_relay_message entry = describe_log(relay);
    cd_relay_write(relay, &entry, save, context);
    for (size_t i = 0; i < relay->log.count; i++) {
        const cd_purge_record *record = cd_purge_queue_at(&relay->log, i);
        entry = (cd_relay_message){CD_RELAY_SAVED_PURGE, .sequence = record->sequence,
                                   .kind = record->kind, .text = cd_record_text(record)};
        cd_relay_write(relay, &entry, save, context);
    }
    entry = (cd_relay_message){CD_RELAY_SAVED_CURSOR, relay->log_id,
                               .sequence = relay->own_checkpoint.saved};
    cd_relay_write(relay, &entry, save, context);
    for (size_t i = 0; i < relay->cursor_count; i++) {
        entry.log_id = relay->cursors[i].log_id;
        entry.sequence = relay->cursors[i].checkpoint.saved;
        cd_relay_write(relay, &entry, save, context);
    }
}
