#include "plugin/squid/store/slots.h"

#include <stdlib.h>

#include "digest/core/assert.h"

/* One request may mislead, so it corrects half of the hand's error, and at most 1/32 of a turn. */
enum { ADJUST_DIVISOR = 2, ADJUSTS_PER_TURN = 32, MAX_ADJUST_ENTRIES = 4096 };
enum { MAX_VOTES = 16, MAX_OBJECT_SLOTS = (1 << 27) - 1 };

/* SWEPT is an eviction by the model's hand, which a hit can undo. DROPPED is final. */
typedef enum entry_state { UNUSED, LIVE, SWEPT, DROPPED } entry_state;

typedef struct entry {
    cd_key key;
    uint32_t expires;
  uint32_t slots : 27;
    /*
     * Whether it was written near the model's hand. If Squid's hand was on its other side, the two
     * reach it a whole turn apart, and a hit or miss on it would adjust the hand the wrong way.
     */
    uint32_t just_behind : 1;
    uint32_t just_ahead : 1;
    uint32_t was_read : 1;
    uint32_t state : 2;
} entry;

struct squid_slots {
    const model_callbacks *callbacks;
    slots_geometry geometry;
    uint64_t capacity_slots; /* `geometry.slots`, as corrected by adjust_hand() */
    uint64_t used_slots;
    uint32_t live;
    uint32_t hand;        /* the entry that it passed last */
    uint32_t unconfirmed; /* the hand's latest steps, which no miss has confirmed */
    int pin_votes;        /* above 0 if an entry that has been read cannot be freed */
    entry entries[];
};

squid_slots *squid_slots_new(slots_geometry geometry, const model_callbacks *callbacks)
{
    squid_slots *s = calloc(1, sizeof *s + geometry.entries * sizeof(entry));
    if (s) {
        s->callbacks = callbacks;
        s->geometry = geometry;
        s->capacity_slots = geometry.slots;
    }
    return s;
}

void squid_slots_free(squid_slots *s)
{
    free(s);
}

static uint32_t index_of(const squid_slots *s, const cd_key *key)
{
    uint64_t half[2]; /* in the host's byte order, which is Squid's */
    memcpy(half, key->bytes, sizeof half);
    CD_ASSERT(s->geometry.entries > 0);
    // NOLINTNEXTLINE(clang-analyzer-core.DivideZero): a table always has an entry
    return (uint32_t)((half[0] + half[1]) % s->geometry.entries);
}

static bool is_in_state(const squid_slots *s, const cd_key *key, entry_state state)
{
    const entry *e = s ? &s->entries[index_of(s, key)] : NULL;
    return e && e->state == state && cd_key_equal(&e->key, key);
}

bool squid_slots_has(const squid_slots *s, const cd_key *key)
{
    return is_in_state(s, key, LIVE);
}

static void occupy(squid_slots *s, entry *e)
{
    CD_ASSERT(e->state != LIVE && s->live < s->geometry.entries);
    e->state = LIVE;
    s->used_slots += e->slots;
    s->live++;
}

static void vacate(squid_slots *s, entry *e, entry_state state)
{
    if (e->state != LIVE)
        return;
    CD_ASSERT(s->live > 0 && s->used_slots >= e->slots);
    e->state = state & 3U;
    s->used_slots -= e->slots;
    s->live--;
    s->callbacks->on_evicted(s->callbacks->context, &e->key);
}

void squid_slots_drop_entry(squid_slots *s, uint32_t index)
{
    if (index < s->geometry.entries)
        vacate(s, &s->entries[index], DROPPED);
}

void squid_slots_drop(squid_slots *s, const cd_key *key)
{
    if (squid_slots_has(s, key))
        squid_slots_drop_entry(s, index_of(s, key));
    else if (is_in_state(s, key, SWEPT))
        s->entries[index_of(s, key)].state = DROPPED;
}

void squid_slots_set_expiry(squid_slots *s, const cd_key *key, uint32_t expires)
{
    if (squid_slots_has(s, key))
        s->entries[index_of(s, key)].expires = expires;
}

void squid_slots_reset_hand(squid_slots *s)
{
    if (s)
        s->hand = 0;
}

static void advance(squid_slots *s)
{
    s->hand = (s->hand + 1) % s->geometry.entries;
    s->unconfirmed += s->unconfirmed < s->geometry.entries / 2;
    entry *e = &s->entries[s->hand];
    if (e->state == SWEPT)
        e->state = DROPPED; /* a whole turn later, it is gone for sure */
    else if (e->state == LIVE && !(e->was_read && s->pin_votes > 0) &&
             !s->callbacks->is_locked(s->callbacks->context, &e->key))
        vacate(s, e, SWEPT);
}

static void restore(squid_slots *s, entry *e)
{
    if (e->state != SWEPT)
        return;
    occupy(s, e);
    s->callbacks->on_restored(s->callbacks->context, &e->key, e->expires);
}

static void retreat(squid_slots *s)
{
    CD_ASSERT(s->unconfirmed > 0);
    restore(s, &s->entries[s->hand]);
    s->hand = (s->hand + s->geometry.entries - 1) % s->geometry.entries;
    s->unconfirmed--;
}

/*
 * Moves the hand towards Squid's. The capacity changes by the slots that the move freed or
 * restored: otherwise later admissions would undo the move. That also corrects the hand's speed.
 */
static void adjust_hand(squid_slots *s, uint32_t distance, void (*step)(squid_slots *s))
{
    const uint64_t full =
        s->capacity_slots < s->geometry.slots ? s->capacity_slots : s->geometry.slots;
    if (distance > s->geometry.entries / 2 || s->used_slots < full - full / 8)
        return; /* not the hand's error: it is far away, or the store is not full */
    const uint64_t before = s->used_slots;
    const uint32_t stride = s->geometry.entries / ADJUSTS_PER_TURN;
    for (uint32_t i = 0; i <= distance / ADJUST_DIVISOR && i <= stride && i < MAX_ADJUST_ENTRIES;
         i++)
        step(s);
    const uint64_t most = s->geometry.slots + (uint64_t)s->geometry.slots / 4;
    if (s->capacity_slots + s->used_slots > before + s->geometry.slots / 4)
        s->capacity_slots = s->capacity_slots + s->used_slots - before;
    if (s->capacity_slots > most)
        s->capacity_slots = most;
}

static uint32_t behind_hand(const squid_slots *s, const cd_key *key)
{
    return (s->hand + s->geometry.entries - index_of(s, key)) % s->geometry.entries;
}

/* A miss shows that the real hand has come at least this far. */
void squid_slots_saw_miss(squid_slots *s, const cd_key *key)
{
    if (squid_slots_has(s, key)) {
        const uint32_t hand = s->hand;
        if (!s->entries[index_of(s, key)].just_behind)
            adjust_hand(s, s->geometry.entries - behind_hand(s, key), advance);
        s->unconfirmed = s->hand == hand ? s->unconfirmed : 0;
    } else if (is_in_state(s, key, SWEPT) && behind_hand(s, key) < s->unconfirmed) {
        s->unconfirmed = behind_hand(s, key);
    }
    squid_slots_drop(s, key);
}

/* A hit shows less: the entry may have been locked when the hand went by. */
void squid_slots_saw_hit(squid_slots *s, const cd_key *key)
{
    if (is_in_state(s, key, SWEPT)) {
        if (!s->entries[index_of(s, key)].just_ahead && behind_hand(s, key) < s->unconfirmed)
            adjust_hand(s, behind_hand(s, key), retreat);
        restore(s, &s->entries[index_of(s, key)]);
    }
    if (squid_slots_has(s, key))
        s->entries[index_of(s, key)].was_read = true;
}

static void vote_on_pinning(squid_slots *s, const cd_key *key, int vote)
{
    const entry *e = &s->entries[index_of(s, key)];
    if (e->state == LIVE && e->was_read && abs(s->pin_votes + vote) <= MAX_VOTES)
        s->pin_votes += vote;
}

void squid_slots_saw_write_failure(squid_slots *s, const cd_key *key)
{
    if (s)
        vote_on_pinning(s, key, 1);
}

static void fill(squid_slots *s, const cd_key *key, uint64_t slots, uint32_t expires)
{
    entry *e = &s->entries[index_of(s, key)];
    const uint32_t behind = behind_hand(s, key);
    *e = (entry){.key = *key,
                 .expires = expires,
                 .slots = slots & MAX_OBJECT_SLOTS,
                 .just_behind = (behind < s->geometry.entries / 4),
                 .just_ahead = (behind > s->geometry.entries / 4 * 3)};
    occupy(s, e);
}

void squid_slots_put(squid_slots *s, const cd_key *key, uint64_t bytes, uint32_t expires)
{
    const uint64_t slots = bytes / s->geometry.slot_bytes + (bytes % s->geometry.slot_bytes != 0);
    if (slots > s->geometry.slots || slots > MAX_OBJECT_SLOTS)
        return;
    vote_on_pinning(s, key, -1);
    squid_slots_saw_miss(s, key);
    squid_slots_drop_entry(s, index_of(s, key));
    for (uint32_t i = 0; s->used_slots + slots > s->capacity_slots && i < s->geometry.entries; i++)
        advance(s);
    fill(s, key, slots, expires);
}

bool squid_slots_adopt(squid_slots *s, const cd_key *key, uint32_t expires)
{
    if (s->entries[index_of(s, key)].state != UNUSED)
        return false;
    fill(s, key, s->live > 0 ? (s->used_slots + s->live / 2) / s->live : 1, expires);
    return true;
}
