#include "plugin/squid/slots.h"

#include <assert.h>
#include <stdlib.h>

/* One request moves the hand a part of the way, and a bounded one, in case it misleads. */
enum { STEER_DIVISOR = 2, STEERS_A_TURN = 32, MAX_STEER_ENTRIES = 4096 };
enum { MAX_VOTES = 16, MAX_OBJECT_SLOTS = (1 << 27) - 1 };

typedef enum entry_state { UNUSED, LIVE, SWEPT, DROPPED } entry_state;

typedef struct entry {
    cd_key key;
    uint32_t expires;
  uint32_t slots : 27;
    /*
     * Where it was written, seen from our hand. If the real one was on the other side of it, their
     * turns are a whole one apart, and its fate would steer the wrong way.
     */
    uint32_t just_behind : 1;
    uint32_t just_ahead : 1;
    uint32_t was_read : 1;
    uint32_t state : 2;
} entry;

struct squid_slots {
    const shadow_owner *owner;
    slots_shape shape;
    uint64_t room_slots; /* `shape.slots`, as corrected by steering */
    uint64_t used_slots;
    uint32_t live;
    uint32_t hand;     /* the entry that it met last */
    uint32_t unproven; /* how many of its last steps no miss has borne out */
    int pin_votes;     /* above 0 if an entry that has been read cannot be freed */
    entry entries[];
};

squid_slots *squid_slots_new(slots_shape shape, const shadow_owner *owner)
{
    squid_slots *s = calloc(1, sizeof *s + shape.entries * sizeof(entry));
    if (s) {
        s->owner = owner;
        s->shape = shape;
        s->room_slots = shape.slots;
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
    assert(s->shape.entries > 0);
    return (uint32_t)((half[0] + half[1]) % s->shape.entries);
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
    e->state = LIVE;
    s->used_slots += e->slots;
    s->live++;
}

static void vacate(squid_slots *s, entry *e, entry_state state)
{
    if (e->state != LIVE)
        return;
    e->state = state & 3U;
    s->used_slots -= e->slots;
    s->live--;
    s->owner->gone(s->owner->context, &e->key);
}

void squid_slots_drop_entry(squid_slots *s, uint32_t index)
{
    if (index < s->shape.entries)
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
    s->hand = (s->hand + 1) % s->shape.entries;
    s->unproven += s->unproven < s->shape.entries / 2;
    entry *e = &s->entries[s->hand];
    if (e->state == SWEPT)
        e->state = DROPPED; /* a whole turn later, it is gone for sure */
    else if (e->state == LIVE && !(e->was_read && s->pin_votes > 0) &&
             !s->owner->is_locked(s->owner->context, &e->key))
        vacate(s, e, SWEPT);
}

static void restore(squid_slots *s, entry *e)
{
    if (e->state != SWEPT)
        return;
    occupy(s, e);
    s->owner->back(s->owner->context, &e->key, e->expires);
}

static void retreat(squid_slots *s)
{
    restore(s, &s->entries[s->hand]);
    s->hand = (s->hand + s->shape.entries - 1) % s->shape.entries;
    s->unproven--;
}

/*
 * The room changes by what the move freed or took back. Otherwise the hand would just wait, or
 * hurry, until it was where it had been. That also corrects its speed.
 */
static void steer(squid_slots *s, uint32_t distance, void (*step)(squid_slots *s))
{
    const uint64_t full = s->room_slots < s->shape.slots ? s->room_slots : s->shape.slots;
    if (distance > s->shape.entries / 2 || s->used_slots < full - full / 8)
        return; /* not the hand's doing: it is far away, or has no cause to move */
    const uint64_t before = s->used_slots;
    const uint32_t stride = s->shape.entries / STEERS_A_TURN;
    for (uint32_t i = 0; i <= distance / STEER_DIVISOR && i <= stride && i < MAX_STEER_ENTRIES; i++)
        step(s);
    const uint64_t most = s->shape.slots + (uint64_t)s->shape.slots / 4;
    if (s->room_slots + s->used_slots > before + s->shape.slots / 4)
        s->room_slots = s->room_slots + s->used_slots - before;
    if (s->room_slots > most)
        s->room_slots = most;
}

static uint32_t behind_hand(const squid_slots *s, const cd_key *key)
{
    return (s->hand + s->shape.entries - index_of(s, key)) % s->shape.entries;
}

/* A miss shows that the real hand has come at least this far. */
void squid_slots_saw_miss(squid_slots *s, const cd_key *key)
{
    if (squid_slots_has(s, key)) {
        const uint32_t hand = s->hand;
        if (!s->entries[index_of(s, key)].just_behind)
            steer(s, s->shape.entries - behind_hand(s, key), advance);
        s->unproven = s->hand == hand ? s->unproven : 0;
    } else if (is_in_state(s, key, SWEPT) && behind_hand(s, key) < s->unproven) {
        s->unproven = behind_hand(s, key);
    }
    squid_slots_drop(s, key);
}

/* A hit shows less: the entry may have been locked when the hand went by. */
void squid_slots_saw_hit(squid_slots *s, const cd_key *key)
{
    if (is_in_state(s, key, SWEPT)) {
        if (!s->entries[index_of(s, key)].just_ahead && behind_hand(s, key) < s->unproven)
            steer(s, behind_hand(s, key), retreat);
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

void squid_slots_saw_refusal(squid_slots *s, const cd_key *key)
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
                 .just_behind =
                     behind<s->shape.entries / 4, .just_ahead = behind> s->shape.entries / 4 * 3};
    occupy(s, e);
}

void squid_slots_put(squid_slots *s, const cd_key *key, uint64_t bytes, uint32_t expires)
{
    const uint64_t slots = bytes / s->shape.slot_bytes + (bytes % s->shape.slot_bytes != 0);
    if (slots > s->shape.slots || slots > MAX_OBJECT_SLOTS)
        return;
    vote_on_pinning(s, key, -1);
    squid_slots_saw_miss(s, key);
    squid_slots_drop_entry(s, index_of(s, key));
    for (uint32_t i = 0; s->used_slots + slots > s->room_slots && i < s->shape.entries; i++)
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
