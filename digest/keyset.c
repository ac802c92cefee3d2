/*
 * Each shard is a table of buckets, and a key lives in one of two. A bucket holds only a byte of
 * each key's hash, apart from the entries, so most searches for an absent key read no entry at all.
 * Choosing the emptier of the two keeps buckets so even that the table can be kept dense, and no
 * amount of churn makes a search longer.
 */
#include "digest/keyset.h"

#include <stdlib.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "digest/mix.h"

enum {
    SLOTS = 15,          /* in a bucket */
    MAX_MEAN_COUNT = 13, /* of a bucket, before the table grows */
    REACH = 128, /* from a key's first bucket to its second: most are on one page of memory */
    PREFETCHED_KEYS = 64,
    MIN_BUCKETS = 2,
    DENSE_BUCKETS = 64, /* a smaller table doubles; a larger one grows by a fifth, for memory */
};

typedef struct bucket {
    uint8_t marks[SLOTS]; /* 0 for a free slot */
    uint8_t count;
} bucket;

typedef struct table {
    bucket *buckets;
    cd_entry *entries; /* SLOTS for each bucket, in the same allocation */
    uint32_t size;     /* in buckets */
    uint32_t count;
    uint32_t first_expiry; /* no entry expires before this */
} table;

struct cd_keyset {
    uint64_t multiplier;
    size_t count;
    table shards[CD_SHARDS];
};

/* Where in one table a key may be. */
typedef struct address {
    uint32_t buckets[2];
    uint8_t mark;
} address;

cd_keyset *cd_keyset_new(uint64_t seed)
{
    cd_keyset *set = calloc(1, sizeof *set);
    if (set)
        set->multiplier = cd_mix(seed) | 1;
    return set;
}

void cd_keyset_free(cd_keyset *set)
{
    for (size_t i = 0; set && i < CD_SHARDS; i++)
        free(set->shards[i].buckets);
    free(set);
}

size_t cd_keyset_count(const cd_keyset *set)
{
    return set->count;
}

static inline uint64_t hash_of(const cd_keyset *set, const cd_key *key)
{
    return cd_mix(cd_key_half(key, 0) * set->multiplier + cd_key_half(key, 1));
}

static inline address address_in(const table *t, uint64_t hash)
{
    const uint8_t mark = (uint8_t)hash;
    const uint32_t first = cd_scale(hash, t->size);
    const uint32_t second = first + cd_scale(hash << 32, t->size < REACH ? t->size : REACH);
    return (address){{first, second < t->size ? second : second - t->size}, mark ? mark : 1};
}

static inline address address_of(const cd_keyset *set, const table *t, const cd_key *key)
{
    return address_in(t, hash_of(set, key));
}

/* A bit for each slot that has this mark. */
static inline unsigned slots_marked(const bucket *b, uint8_t mark)
{
#ifdef __SSE2__
    const __m128i all = _mm_loadu_si128((const __m128i *)b);
    const int equal = _mm_movemask_epi8(_mm_cmpeq_epi8(all, _mm_set1_epi8((char)mark)));
    return (unsigned)equal & ((1U << SLOTS) - 1);
#else
    unsigned slots = 0;
    for (unsigned i = 0; i < SLOTS; i++)
        slots |= (unsigned)(b->marks[i] == mark) << i;
    return slots;
#endif
}

static inline unsigned slots_used(const bucket *b)
{
    return slots_marked(b, 0) ^ ((1U << SLOTS) - 1);
}

static inline unsigned lowest(unsigned slots)
{
    return (unsigned)__builtin_ctz(slots);
}

static inline cd_entry *entry_at(const table *t, uint32_t index, unsigned slot)
{
    return &t->entries[(size_t)index * SLOTS + slot];
}

/* The slots that may hold the key: the first bucket's in the low 16 bits, then the second's. */
static inline unsigned candidates_at(const table *t, address at)
{
    return slots_marked(&t->buckets[at.buckets[0]], at.mark) |
           slots_marked(&t->buckets[at.buckets[1]], at.mark) << 16;
}

static inline cd_entry *first_of(const table *t, address at, unsigned candidates)
{
    const unsigned n = lowest(candidates);
    return entry_at(t, n < 16 ? at.buckets[0] : at.buckets[1], n % 16);
}

static inline bool second_is_emptier(const table *t, address at)
{
    return t->buckets[at.buckets[1]].count < t->buckets[at.buckets[0]].count;
}

static inline cd_entry *search(const table *t, address at, const cd_key *key)
{
    if (t->count == 0)
        return NULL;
    for (unsigned candidates = candidates_at(t, at); candidates; candidates &= candidates - 1) {
        cd_entry *entry = first_of(t, at, candidates);
        if (cd_key_equal(&entry->key, key))
            return entry;
    }
    return NULL;
}

static inline cd_entry *occupy_slot(const table *t, uint32_t index, unsigned slot, uint8_t mark)
{
    t->buckets[index].marks[slot] = mark;
    t->buckets[index].count++;
    return entry_at(t, index, slot);
}

/* Takes a slot in a bucket that is not full. */
static inline cd_entry *occupy(const table *t, uint32_t index, uint8_t mark)
{
    return occupy_slot(t, index, lowest(slots_marked(&t->buckets[index], 0)), mark);
}

static inline void vacate(const table *t, const cd_entry *entry)
{
    const uint32_t number = (uint32_t)(entry - t->entries);
    bucket *b = &t->buckets[number / SLOTS];
    b->marks[number % SLOTS] = 0;
    b->count--;
}

/* Moves one entry of a full bucket to its other one, if any can go. */
static bool make_room(const cd_keyset *set, const table *t, uint32_t index)
{
    for (unsigned slot = 0; slot < SLOTS; slot++) {
        const cd_entry *entry = entry_at(t, index, slot);
        const address at = address_of(set, t, &entry->key);
        const uint32_t other = at.buckets[at.buckets[0] == index];
        if (t->buckets[other].count < SLOTS) {
            *occupy(t, other, at.mark) = *entry;
            vacate(t, entry);
            return true;
        }
    }
    return false;
}

/* A slot for a new key, or NULL if the table must grow first. */
static inline cd_entry *claim(const cd_keyset *set, const table *t, address at)
{
    const bool second = second_is_emptier(t, at);
    const uint32_t index = at.buckets[second];
    if (t->buckets[index].count < SLOTS || make_room(set, t, index))
        return occupy(t, index, at.mark);
    return make_room(set, t, at.buckets[!second]) ? occupy(t, at.buckets[!second], at.mark) : NULL;
}

static bool copy_entries(const cd_keyset *set, const table *from, const table *to)
{
    for (uint32_t i = 0; i < from->size; i++) {
        for (unsigned slots = slots_used(&from->buckets[i]); slots; slots &= slots - 1) {
            const cd_entry *entry = entry_at(from, i, lowest(slots));
            const uint64_t hash = hash_of(set, &entry->key);
            const address at = address_in(to, hash);
            /* Keeping its choice keeps the buckets even. The first free slot is usually last. */
            const uint32_t index = at.buckets[address_in(from, hash).buckets[0] != i];
            const uint8_t count = to->buckets[index].count;
            cd_entry *copy = count < SLOTS - 1 && to->buckets[index].marks[count] == 0
                                 ? occupy_slot(to, index, count, at.mark)
                                 : claim(set, to, at);
            if (!copy)
                return false;
            *copy = *entry;
        }
    }
    return true;
}

static bool grow(const cd_keyset *set, table *t)
{
    /* Only keys made to collide can crowd a table this sparse, and no size would part them. */
    for (table grown = *t; grown.size <= t->count;) {
        grown.size = grown.size == 0              ? MIN_BUCKETS
                     : grown.size < DENSE_BUCKETS ? 2 * grown.size
                                                  : grown.size + grown.size / 5;
        grown.buckets = malloc(grown.size * (sizeof(bucket) + SLOTS * sizeof(cd_entry)));
        if (!grown.buckets)
            return false;
        memset(grown.buckets, 0, grown.size * sizeof(bucket));
        grown.entries = (cd_entry *)(void *)(grown.buckets + grown.size);
        if (copy_entries(set, t, &grown)) {
            free(t->buckets);
            *t = grown;
            return true;
        }
        free(grown.buckets);
    }
    return false;
}

cd_entry *cd_keyset_find(const cd_keyset *set, const cd_key *key)
{
    const table *t = &set->shards[cd_key_shard(key)];
    return search(t, address_of(set, t, key), key);
}

cd_entry *cd_keyset_put(cd_keyset *set, const cd_key *key, uint32_t expires, bool *added)
{
    table *t = &set->shards[cd_key_shard(key)];
    address at = address_of(set, t, key);
    cd_entry *entry = search(t, at, key);
    *added = entry == NULL;
    if (!entry) {
        while (t->count >= t->size * MAX_MEAN_COUNT || !(entry = claim(set, t, at))) {
            if (!grow(set, t))
                return NULL;
            at = address_of(set, t, key);
        }
        *entry = (cd_entry){.key = *key};
        t->count++;
        set->count++;
    }
    expires = expires ? expires : 1;
    entry->expires = expires;
    if (expires < t->first_expiry)
        t->first_expiry = expires;
    return entry;
}

static void drop(cd_keyset *set, table *t, const cd_entry *entry)
{
    vacate(t, entry);
    t->count--;
    set->count--;
}

bool cd_keyset_remove(cd_keyset *set, const cd_key *key, cd_entry *removed)
{
    table *t = &set->shards[cd_key_shard(key)];
    const cd_entry *entry = search(t, address_of(set, t, key), key);
    if (!entry)
        return false;
    if (removed)
        *removed = *entry;
    drop(set, t, entry);
    return true;
}

/* The entry that a search would read first, or else the one that the key would get. */
static inline const cd_entry *likely_entry(const table *t, address at)
{
    const bool second = second_is_emptier(t, at);
    const unsigned free_slots = slots_marked(&t->buckets[at.buckets[second]], 0);
    const unsigned vacancies = (free_slots | 1U << (SLOTS - 1)) << 16 * second;
    const unsigned candidates = candidates_at(t, at);
    return first_of(t, at, candidates ? candidates : vacancies);
}

/* Each loop that touches memory is short, so that the processor has many misses under way. */
void cd_keyset_prefetch(const cd_keyset *set, const cd_key *keys, size_t count)
{
    const table *tables[PREFETCHED_KEYS];
    address addresses[PREFETCHED_KEYS];
    const cd_entry *entries[PREFETCHED_KEYS];
    size_t n = 0;
    for (size_t i = 0; i < count && i < PREFETCHED_KEYS; i++) {
        tables[n] = &set->shards[cd_key_shard(&keys[i])];
        addresses[n] = address_of(set, tables[n], &keys[i]);
        n += tables[n]->size > 0;
    }
    for (size_t i = 0; i < n; i++) {
        __builtin_prefetch(&tables[i]->buckets[addresses[i].buckets[0]]);
        __builtin_prefetch(&tables[i]->buckets[addresses[i].buckets[1]]);
    }
    for (size_t i = 0; i < n; i++)
        entries[i] = likely_entry(tables[i], addresses[i]);
    for (size_t i = 0; i < n; i++) {
        __builtin_prefetch(&entries[i]->key);
        __builtin_prefetch(&entries[i]->tag); /* it may be on the next line */
    }
}

size_t cd_keyset_visit(const cd_keyset *set, unsigned shard, cd_entry_visitor *visit, void *context)
{
    const table *t = &set->shards[shard];
    for (uint32_t i = 0; i < t->size; i++)
        for (unsigned slots = slots_used(&t->buckets[i]); slots; slots &= slots - 1)
            visit(context, entry_at(t, i, lowest(slots)));
    return t->count;
}

size_t cd_keyset_expire(cd_keyset *set, unsigned shard, uint32_t now, cd_entry_visitor *visit,
                        void *context)
{
    table *t = &set->shards[shard];
    if (now < t->first_expiry)
        return 0;
    t->first_expiry = CD_NEVER;
    for (uint32_t i = 0; i < t->size; i++) {
        for (unsigned slots = slots_used(&t->buckets[i]); slots; slots &= slots - 1) {
            const cd_entry *entry = entry_at(t, i, lowest(slots));
            if (entry->expires <= now && entry->expires != CD_NEVER) {
                drop(set, t, entry); /* which leaves its bytes as they are */
                visit(context, entry);
            } else if (entry->expires < t->first_expiry) {
                t->first_expiry = entry->expires;
            }
        }
    }
    return (size_t)t->size * SLOTS;
}
