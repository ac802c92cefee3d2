#include "digest/fp/tracker.h"

#include <stdlib.h>

bool cd_fp_tracker_resize(cd_fp_tracker *t)
{
    const uint32_t capacity = t->inputs->capacity;
    const uint32_t removals = capacity < CD_MAX_BACKLOG / 2 ? capacity : CD_MAX_BACKLOG / 2;
    if (!cd_backlog_resize(&t->additions, 2 * (uint64_t)capacity, capacity / 2))
        return false;
    if (!cd_backlog_resize(&t->removals, removals, capacity / 2))
        return false;
    const uint32_t room = 2 * t->removals.room;
    if (room == t->evicted_room)
        return true;
    uint32_t *evicted = calloc(room, sizeof *evicted);
    if (!evicted)
        return false;
    free(t->evicted);
    t->evicted = evicted;
    t->evicted_room = room;
    return true;
}

void cd_fp_tracker_free(cd_fp_tracker *t)
{
    cd_fp_set_free(t->set);
    cd_backlog_free(&t->additions);
    cd_backlog_free(&t->removals);
    free(t->evicted);
}

/*
 * A cell holds the number of the latest removal whose key hashed to it. Its high bits are more bits
 * of the hash, so that most misses need not read the backlog.
 */
static uint32_t *evicted_cell(const cd_fp_tracker *t, const cd_key *key)
{
    return &t->evicted[cd_key_half(key, 1) & (t->evicted_room - 1)];
}

static uint32_t evicted_check(const cd_key *key)
{
    return (uint32_t)cd_key_half(key, 1) & ~(uint32_t)CD_NUMBER_MASK;
}

/* The number of this key's removal, or CD_NO_CHANGE. */
static uint64_t find_removal(const cd_fp_tracker *t, const cd_key *key)
{
    const uint32_t low_bits = *evicted_cell(t, key) ^ evicted_check(key);
    return low_bits <= CD_NUMBER_MASK ? cd_backlog_find(&t->removals, key, low_bits) : CD_NO_CHANGE;
}

void cd_fp_tracker_prefetch(const cd_fp_tracker *t, const cd_key *keys, size_t count)
{
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(evicted_cell(t, &keys[i]));
    cd_fp_set_prefetch(t->set, keys, count);
    for (size_t i = 0; i < count; i++) {
        const cd_entry *entry = cd_keyset_find(t->inputs->keys, &keys[i]);
        if (entry) {
            const cd_change *change = cd_backlog_at(&t->additions, cd_fp_tag_of(t, entry).number);
            __builtin_prefetch(&change->key);
            __builtin_prefetch(&change->state);
        }
    }
}

void cd_fp_tracker_add(cd_fp_tracker *t, cd_entry *entry)
{
    /* If its removal is still unsent, readers hold its fingerprint and neither change is sent. */
    unsigned width = 0;
    const uint64_t removal = find_removal(t, &entry->key);
    if (removal != CD_NO_CHANGE) {
        width = cd_fp_set_revive(t->set, cd_key_half(&entry->key, 0));
        cd_backlog_cancel(&t->removals, removal);
    }
    const uint64_t number = cd_backlog_push(&t->additions, &entry->key);
    if (width > 0)
        cd_backlog_mark_done(&t->additions, number);
    t->keys_by_width[width]++;
    cd_fp_set_tag(entry, (cd_fp_tag){number & CD_NUMBER_MASK, width & 63, 0, t->generation & 1});
}

void cd_fp_tracker_remove(cd_fp_tracker *t, const cd_entry *entry, cd_removal why)
{
    const cd_key *key = &entry->key;
    const cd_fp_tag tag = cd_fp_tag_of(t, entry);
    CD_ASSERT(t->keys_by_width[tag.width] > 0);
    t->keys_by_width[tag.width]--;
    const uint64_t addition = cd_backlog_find(&t->additions, key, tag.number);
    if (addition != CD_NO_CHANGE)
        cd_backlog_cancel(&t->additions, addition);
    if (tag.width == 0)
        return;
    if (!cd_fp_set_retire(t->set, cd_fp_of(cd_key_half(key, 0), tag.width)))
        return;
    const uint64_t number =
        (why == CD_EVICTED ? cd_backlog_push : cd_backlog_push_urgent)(&t->removals, key);
    *evicted_cell(t, key) = evicted_check(key) | (number & CD_NUMBER_MASK);
}

void cd_fp_tracker_request(cd_fp_tracker *t, const cd_key *key, cd_entry *held)
{
    if (!held) {
        const uint64_t removal = find_removal(t, key);
        if (removal != CD_NO_CHANGE)
            cd_backlog_request(&t->removals, removal);
        return;
    }
    cd_fp_tag tag = cd_fp_tag_of(t, held);
    const uint64_t addition = cd_backlog_find(&t->additions, key, tag.number);
    if (addition != CD_NO_CHANGE) {
        cd_backlog_request(&t->additions, addition);
    } else {
        cd_backlog_request_forgotten(&t->additions, !tag.was_hit);
        if (tag.width == 0)
            tag.number = cd_backlog_push_requested(&t->additions, key) & CD_NUMBER_MASK;
    }
    tag.was_hit = 1;
    cd_fp_set_tag(held, tag);
}

void cd_fp_tracker_sent(cd_fp_tracker *t, cd_entry *entry, unsigned width)
{
    cd_fp_tag tag = cd_fp_tag_of(t, entry);
    const uint64_t addition = cd_backlog_find(&t->additions, &entry->key, tag.number);
    if (tag.width > 0) /* it was too narrow; a sweep will remove the old fingerprint */
        cd_fp_set_retire(t->set, cd_fp_of(cd_key_half(&entry->key, 0), tag.width));
    else if (addition != CD_NO_CHANGE)
        cd_backlog_mark_done(&t->additions, addition);
    t->keys_by_width[tag.width]--;
    t->keys_by_width[width]++;
    tag.width = width & 63;
    cd_fp_set_tag(entry, tag);
}

void cd_fp_tracker_sent_full(cd_fp_tracker *t, cd_fp_set *set, unsigned width)
{
    cd_fp_set_free(t->set);
    t->set = set;
    t->generation ^= 1;
    t->generation_width = width;
    memset(t->keys_by_width, 0, sizeof t->keys_by_width);
    t->keys_by_width[width] = (uint32_t)cd_keyset_count(t->inputs->keys);
    cd_backlog_clear(&t->additions);
    cd_backlog_clear(&t->removals);
}

uint32_t cd_fp_unqueued_additions(const cd_fp_tracker *t)
{
    CD_ASSERT(cd_backlog_queued(&t->additions) <= t->keys_by_width[0]);
    uint32_t unqueued = t->keys_by_width[0] - cd_backlog_queued(&t->additions);
    for (unsigned width = 1; width <= t->narrow_width; width++)
        unqueued += t->keys_by_width[width];
    return unqueued;
}

uint32_t cd_fp_unqueued_removals(const cd_fp_tracker *t)
{
    const uint32_t queued = cd_backlog_queued(&t->removals);
    return t->set->retired > queued ? t->set->retired - queued : 0;
}

uint64_t cd_fp_unqueued(const cd_fp_tracker *t)
{
    return (uint64_t)cd_fp_unqueued_additions(t) + cd_fp_unqueued_removals(t);
}
