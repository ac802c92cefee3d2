/*
 * The key set has every hold, with its time rounded up to a second in the entry's tag. A table of
 * the latest purges has their exact times, which is what lets sharing resume at once.
 */
#include "digest/purge/holds.h"

#include <stdlib.h>
#include <sys/param.h>

#include "digest/core/assert.h"
#include "digest/core/lru.h"

enum {
    MAX_LATEST_BYTES = 8 << 20,
    RECENT_MS = 60000,
    ROUNDING_MS = 2, /* a purge's age and a fetch's are each rounded to a millisecond */
};

const cd_key cd_every_key = {"every key"};
const cd_key cd_own_copies_key = {"own copies"};

/* The last purge of one key. */
typedef struct last_purge {
    cd_lru_entry entry;
    uint64_t purged_ms;
    uint64_t others_ms; /* no earlier than any other purge of the key */
    uint32_t tag;
    bool missed_since;
    bool supplied_since; /* by a sibling whose copy passed the barrier */
    cd_buf url;
} last_purge;

struct cd_holds {
    uint64_t made_ms;
    cd_keyset *keys;
    cd_lru latest;
    size_t latest_bytes;
};

cd_holds *cd_holds_new(uint64_t seed, uint64_t now_ms)
{
    cd_holds *holds = calloc(1, sizeof *holds);
    if (!holds)
        return NULL;
    holds->made_ms = MAX(now_ms, 1);
    holds->keys = cd_keyset_new(seed);
    cd_lru_init(&holds->latest, sizeof(last_purge), seed);
    if (holds->keys)
        return holds;
    free(holds);
    return NULL;
}

static void forget(cd_holds *holds, last_purge *last)
{
    if (!last)
        return;
    holds->latest_bytes -= sizeof *last + last->url.cap;
    cd_buf_free(&last->url);
    cd_lru_remove(&holds->latest, last);
}

void cd_holds_free(cd_holds *holds)
{
    if (!holds)
        return;
    while (holds->latest.count > 0)
        forget(holds, cd_lru_oldest(&holds->latest));
    CD_ASSERT(holds->latest_bytes == 0);
    cd_lru_free(&holds->latest);
    cd_keyset_free(holds->keys);
    free(holds);
}

cd_keyset *cd_holds_keys(const cd_holds *holds)
{
    return holds->keys;
}

static last_purge *find_last(const cd_holds *holds, const cd_key *key)
{
    return cd_lru_find(&holds->latest, cd_shorten(key));
}

/* No earlier than the last purge of a held key. */
static uint64_t purged_ms_of(const cd_holds *holds, const cd_entry *held)
{
    const last_purge *last = find_last(holds, &held->key);
    if (last)
        return last->purged_ms;
    return held->tag == 0 ? holds->made_ms : 1000 * (uint64_t)held->tag;
}

/* Without the exact time, the rounded one serves. */
static void remember(cd_holds *holds, const cd_hold *hold, uint64_t purged_ms, uint64_t others_ms)
{
    forget(holds, find_last(holds, &hold->key));
    last_purge *last = cd_lru_use(&holds->latest, cd_shorten(&hold->key), purged_ms);
    if (!last)
        return;
    last->purged_ms = MAX(purged_ms, others_ms);
    last->others_ms = others_ms;
    last->tag = hold->tag;
    if (hold->url.len > 0)
        cd_buf_put(&last->url, hold->url.at, hold->url.len);
    holds->latest_bytes += sizeof *last + last->url.cap;
    while (holds->latest_bytes > MAX_LATEST_BYTES)
        forget(holds, cd_lru_oldest(&holds->latest));
}

bool cd_holds_put(cd_holds *holds, const cd_hold *hold)
{
    bool added;
    cd_entry *held = cd_keyset_put(holds->keys, &hold->key, hold->expires, &added);
    if (!held)
        return false;
    const uint64_t purged_ms = MAX(hold->purged_ms, 1); /* 0 would bar nothing */
    const uint64_t others_ms = added ? 0 : purged_ms_of(holds, held);
    held->tag = (uint32_t)((MAX(purged_ms, others_ms) + 999) / 1000);

    /* A hold of this node alone must not stop a relayed purge from being repeated. */
    last_purge *last = added ? NULL : find_last(holds, &hold->key);
    if (last && last->tag != 0 && hold->tag == 0)
        last->others_ms = MAX(last->others_ms, purged_ms);
    else
        remember(holds, hold, purged_ms, others_ms);
    return true;
}

void cd_holds_remove(cd_holds *holds, const cd_key *key)
{
    cd_keyset_remove(holds->keys, key, NULL);
    forget(holds, find_last(holds, key));
}

static cd_barrier own_barrier(const cd_holds *holds, const cd_key *key, uint32_t unix_time)
{
    const cd_entry *held = cd_keyset_find(holds->keys, key);
    if (!held || held->expires <= unix_time)
        return (cd_barrier){0};
    const last_purge *last = find_last(holds, key);
    if (!last)
        return (cd_barrier){.after_ms = purged_ms_of(holds, held)};
    return (cd_barrier){MAX(last->purged_ms, last->others_ms), last->tag, last->others_ms};
}

cd_barrier cd_holds_barrier(const cd_holds *holds, const cd_key *key, uint32_t unix_time)
{
    if (cd_keyset_count(holds->keys) == 0)
        return (cd_barrier){0};
    const uint64_t every_ms = own_barrier(holds, &cd_every_key, unix_time).after_ms;
    cd_barrier barrier = own_barrier(holds, key, unix_time);
    barrier.after_ms = MAX(barrier.after_ms, every_ms);
    barrier.tagged_after_ms = MAX(barrier.tagged_after_ms, every_ms);
    return barrier;
}

bool cd_holds_is_recent(const cd_holds *holds, const cd_key *key, uint64_t now_ms)
{
    const last_purge *last = find_last(holds, key);
    return last && last->purged_ms + RECENT_MS > now_ms;
}

void cd_holds_note_miss(cd_holds *holds, const cd_key *key, bool to_sibling)
{
    last_purge *last = find_last(holds, key);
    if (!last)
        return;
    last->missed_since = true;
    last->supplied_since = to_sibling;
}

static bool began_after(uint64_t time_ms, uint64_t age_ms, uint64_t now_ms)
{
    return age_ms <= now_ms && now_ms - age_ms >= time_ms;
}

static bool is_newer(const last_purge *last, uint64_t age_ms, uint64_t now_ms)
{
    /* So close to the purge, only the miss that followed it tells the order. */
    if (last->missed_since)
        return began_after(last->purged_ms, age_ms, now_ms + ROUNDING_MS);
    return began_after(last->purged_ms + ROUNDING_MS, age_ms, now_ms);
}

uint32_t cd_holds_tag(const cd_holds *holds, const cd_key *key, uint64_t age_ms, uint64_t now_ms)
{
    const last_purge *last = find_last(holds, key);
    return last && is_newer(last, age_ms, now_ms) ? last->tag : 0;
}

slice cd_holds_check_admission(const cd_holds *holds, const cd_key *key, uint64_t age_ms,
                               uint64_t now_ms)
{
    const last_purge *last = find_last(holds, key);
    if (!last || last->supplied_since || is_newer(last, age_ms, now_ms))
        return (slice){0};
    if (age_ms == CD_AGE_UNKNOWN && (last->missed_since || !cd_holds_is_recent(holds, key, now_ms)))
        return (slice){0};
    return slice_of_bytes(last->url.data, last->url.len);
}

bool cd_holds_doubts(const cd_holds *holds, uint64_t age_ms, uint64_t now_ms, uint32_t unix_time)
{
    if (cd_keyset_count(holds->keys) == 0)
        return false;
    const uint64_t missed_ms = own_barrier(holds, &cd_own_copies_key, unix_time).after_ms;
    return missed_ms != 0 && !began_after(missed_ms, age_ms, now_ms);
}
