/*
 * W-TinyLFU (Einziger, Friedman and Manes, ACM ToS 2017). A new object waits in a small LRU window.
 * It then enters a segmented LRU only if a count-min sketch finds it more popular than the object
 * that it would push out.
 */
#include <stdlib.h>

#include "digest/core/mix.h"
#include "digest/replay/sim/policy.h"

enum { WINDOW, PROBATION, PROTECTED };
enum { WINDOW_PERCENT = 1, PROTECTED_PERCENT = 80 };

/* The sketch's proportions are Caffeine's, on which the CAB paper ran. */
enum { ROWS = 4, COUNTERS_PER_OBJECT = 16, MAX_COUNT = 15, SAMPLES_PER_OBJECT = 10 };

typedef struct sketch {
    uint64_t objects; /* what it is sized for: a power of two */
    uint64_t samples;
    uint8_t counters[];
} sketch;

static uint8_t *counter_of(sketch *k, const cd_key *key, unsigned row)
{
    const uint64_t width = k->objects * COUNTERS_PER_OBJECT / ROWS;
    const uint64_t hash = cd_mix(cd_key_half(key, 1) + row);
    return &k->counters[row * width + (hash & (width - 1))];
}

static unsigned popularity(sketch *k, const cd_key *key)
{
    unsigned least = MAX_COUNT;
    for (unsigned row = 0; row < ROWS; row++) {
        const unsigned count = *counter_of(k, key, row);
        least = count < least ? count : least;
    }
    return least;
}

/* Halves every count. The sample count also drops by what rounding down loses. */
static void age(sketch *k)
{
    uint64_t odd = 0;
    for (uint64_t i = 0; i < k->objects * COUNTERS_PER_OBJECT; i++) {
        odd += k->counters[i] & 1U;
        k->counters[i] /= 2;
    }
    k->samples = k->samples / 2 > odd / ROWS ? k->samples / 2 - odd / ROWS : 0;
}

/* Where the capacity is in bytes, the sketch starts afresh whenever the cache outgrows it. */
static sketch *fitting_sketch(cache *c)
{
    const uint64_t needed = c->in_bytes ? c->store.count : c->store.capacity;
    sketch *k = c->state;
    if (k && k->objects >= needed)
        return k;
    uint64_t objects = 1;
    while (objects < needed)
        objects *= 2;
    free(k);
    k = calloc(1, sizeof *k + objects * COUNTERS_PER_OBJECT);
    c->state = k;
    if (k)
        k->objects = objects;
    return k;
}

static bool count_use(cache *c, const cd_key *key)
{
    sketch *k = fitting_sketch(c);
    if (!k)
        return false;
    bool counted = false;
    for (unsigned row = 0; row < ROWS; row++) {
        uint8_t *counter = counter_of(k, key, row);
        const bool has_room = *counter < MAX_COUNT;
        *counter = (uint8_t)(*counter + has_room);
        counted |= has_room;
    }
    k->samples += counted;
    if (k->samples >= SAMPLES_PER_OBJECT * k->objects)
        age(k);
    return true;
}

static uint64_t main_limit(const cache_store *s)
{
    return s->capacity * (100 - WINDOW_PERCENT) / 100;
}

static bool hit(cache *c, object_id id)
{
    cache_store *s = &c->store;
    store_move(s, id, s->objects[id].queue == WINDOW ? WINDOW : PROTECTED);
    while (s->weights[PROTECTED] > main_limit(s) * PROTECTED_PERCENT / 100)
        store_move(s, store_oldest(s, PROTECTED), PROBATION);
    return count_use(c, &s->objects[id].key);
}

/* 0 if the segmented LRU is empty. */
static object_id next_victim(const cache_store *s)
{
    const object_id id = store_oldest(s, PROBATION);
    return id ? id : store_oldest(s, PROTECTED);
}

/* The window's oldest object must beat each one that has to leave for it. */
static void leave_window(cache *c)
{
    cache_store *s = &c->store;
    const object_id candidate = store_oldest(s, WINDOW);
    while (store_cached_weight(s) > s->capacity) {
        const object_id victim = next_victim(s);
        if (!victim || popularity(c->state, &s->objects[candidate].key) <=
                           popularity(c->state, &s->objects[victim].key)) {
            store_evict(s, candidate);
            return;
        }
        store_evict(s, victim);
    }
    store_move(s, candidate, PROBATION);
}

static bool miss(cache *c, const cd_key *key, uint32_t weight, object_id ghost)
{
    (void)ghost;
    cache_store *s = &c->store;
    if (!count_use(c, key))
        return false;
    if (!store_add(s, key, weight, WINDOW))
        return false;
    while (s->weights[WINDOW] > s->capacity - main_limit(s))
        leave_window(c);
    while (store_cached_weight(s) > s->capacity) /* sizes differ: the window may have grown */
        store_evict(s, next_victim(s));
    return true;
}

const policy policy_tinylfu = {"w-tinylfu", hit, miss};
