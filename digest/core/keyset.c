/*
 * A shard keeps its entries in a pool, where a new one takes the place that was freed last. Its
 * index is a table of buckets, each one cache line, and a key is in the emptier of two. A bucket
 * holds a byte of each key's hash, so most searches for an absent key read no entry at all, and no
 * amount of churn makes a search longer.
 */
#include "cabdigest/keyset.h"

#include <endian.h>
#include <stdlib.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "digest/core/assert.h"
#include "digest/core/mix.h"

enum {
    SLOTS = 12,          /* in a bucket */
    MAX_MEAN_COUNT = 10, /* of a bucket, before the index grows */
    MAX_DISTANCE = 32,   /* from a key's first bucket to its second, so that most share a page */
    DENSE_BUCKETS = 64,  /* a smaller index doubles; a larger one grows by a third */
    CHUNK_ENTRIES = 128,
    PREFETCHED_KEYS = 64,
};

typedef struct bucket {
    _Alignas(64) uint8_t marks[SLOTS]; /* 0 for a free slot */
    uint32_t count;
    uint32_t places[SLOTS]; /* in the pool */
} bucket;

typedef struct table {
    bucket *buckets;
    uint32_t size;
    uint32_t count;

    cd_entry **chunks; /* the pool. A free entry has no expiry, and its tag leads to the next */
    uint32_t pool_size;
    uint32_t first_free;   /* some place in the pool, even when none is free */
    uint32_t first_expiry; /* no entry expires before this */
} table;

struct cd_keyset {
    uint64_t multiplier;
    size_t count;
    table shards[CD_SHARDS];
};

/* Where in one index a key may be. */
typedef struct address {
    bucket *first;
    bucket *second;
    uint8_t mark;
} address;

/* A slot that is in use, or none if it has no bucket. */
typedef struct slot {
    bucket *bucket;
    unsigned number;
} slot;

cd_keyset *cd_keyset_new(uint64_t seed)
{
    cd_keyset *set = calloc(1, sizeof *set);
    if (set)
        set->multiplier = cd_mix(seed) | 1;
    return set;
}

void cd_keyset_free(cd_keyset *set)
{
    for (size_t i = 0; set && i < CD_SHARDS; i++) {
        const table *t = &set->shards[i];
        for (uint32_t place = 0; place < t->pool_size; place += CHUNK_ENTRIES)
            free(t->chunks[place / CHUNK_ENTRIES]);
        free(t->chunks);
        free(t->buckets);
    }
    free(set);
}

size_t cd_keyset_count(const cd_keyset *set)
{
    return set->count;
}

/* The pool. */

static inline cd_entry *entry_at(const table *t, uint32_t place)
{
    return &t->chunks[place / CHUNK_ENTRIES][place % CHUNK_ENTRIES];
}

static void free_place(table *t, uint32_t place)
{
    cd_entry *entry = entry_at(t, place);
    entry->expires = 0;
    entry->tag = t->first_free;
    t->first_free = place;
}

static bool add_chunk(table *t)
{
    const size_t count = t->pool_size / CHUNK_ENTRIES;
    cd_entry **chunks = realloc(t->chunks, (count + 1) * sizeof(cd_entry *));
    if (!chunks)
        return false;
    t->chunks = chunks;
    chunks[count] = malloc(CHUNK_ENTRIES * sizeof(cd_entry));
    if (!chunks[count])
        return false;
    t->pool_size += CHUNK_ENTRIES;
    for (uint32_t i = 1; i <= CHUNK_ENTRIES; i++)
        free_place(t, t->pool_size - i);
    return true;
}

/* The index. */

static inline address address_of(const cd_keyset *set, const table *t, const cd_key *key)
{
    /* The two halves of cd_key_half(), whose shifts the compiler does not merge here. */
    uint64_t halves[2];
    memcpy(halves, key->bytes, sizeof halves);
    const uint64_t hash = cd_mix(be64toh(halves[0]) * set->multiplier + be64toh(halves[1]));
    const uint8_t mark = (uint8_t)hash;
    const uint32_t first = cd_scale(hash, t->size);
    const uint32_t second =
        first + cd_scale(hash << 32, t->size < MAX_DISTANCE ? t->size : MAX_DISTANCE);
    return (address){&t->buckets[first], &t->buckets[second < t->size ? second : second - t->size],
                     mark ? mark : 1};
}

/* A bit for each slot that has this mark. */
static inline unsigned slots_marked(const bucket *b, uint8_t mark)
{
#ifdef __SSE2__
    const __m128i all = _mm_load_si128((const __m128i *)b);
    const int equal = _mm_movemask_epi8(_mm_cmpeq_epi8(all, _mm_set1_epi8((char)mark)));
    return (unsigned)equal & ((1U << SLOTS) - 1);
#else
    unsigned slots = 0;
    for (unsigned i = 0; i < SLOTS; i++)
        slots |= (unsigned)(b->marks[i] == mark) << i;
    return slots;
#endif
}

/* The slots that may hold the key: the first bucket's in the low 16 bits, then the second's. */
static inline unsigned candidates_at(address at)
{
    return slots_marked(at.first, at.mark) | slots_marked(at.second, at.mark) << 16;
}

static inline slot first_of(address at, unsigned candidates)
{
    const unsigned bit = (unsigned)__builtin_ctz(candidates);
    return (slot){bit < 16 ? at.first : at.second, bit % 16};
}

static inline cd_entry *entry_in(const table *t, slot s)
{
    return entry_at(t, s.bucket->places[s.number]);
}

static inline slot search(const cd_keyset *set, const table *t, const cd_key *key)
{
    if (t->count == 0)
        return (slot){0};
    const address at = address_of(set, t, key);
    for (unsigned candidates = candidates_at(at); candidates; candidates &= candidates - 1)
        if (cd_key_equal(&entry_in(t, first_of(at, candidates))->key, key))
            return first_of(at, candidates);
    return (slot){0};
}

static inline void occupy(bucket *b, uint8_t mark, uint32_t place)
{
    CD_ASSERT(b->count < SLOTS);
    const int number = __builtin_ctz(slots_marked(b, 0));
    b->marks[number] = mark;
    b->places[number] = place;
    b->count++;
}

static inline void vacate(slot s)
{
    CD_ASSERT(s.bucket->count > 0 && s.bucket->marks[s.number] != 0);
    s.bucket->marks[s.number] = 0;
    s.bucket->count--;
}

/* Moves one key of a full bucket to its other one. Returns `full`, or NULL if no key can move. */
static bucket *make_room(const cd_keyset *set, const table *t, bucket *full)
{
    for (slot s = {full, 0}; s.number < SLOTS; s.number++) {
        const address at = address_of(set, t, &entry_in(t, s)->key);
        bucket *other = at.first == full ? at.second : at.first;
        if (other->count < SLOTS) {
            occupy(other, at.mark, full->places[s.number]);
            vacate(s);
            return full;
        }
    }
    return NULL;
}

/* False if the index must grow first. */
static inline bool enter(const cd_keyset *set, const table *t, const cd_key *key, uint32_t place)
{
    const address at = address_of(set, t, key);
    bucket *b = at.second->count < at.first->count ? at.second : at.first;
    if (b->count == SLOTS)
        b = make_room(set, t, at.first);
    if (!b)
        b = make_room(set, t, at.second);
    if (!b)
        return false;
    occupy(b, at.mark, place);
    return true;
}

static bool enter_all(const cd_keyset *set, const table *t)
{
    memset(t->buckets, 0, t->size * sizeof(bucket));
    for (uint32_t place = 0; place < t->pool_size; place++) {
        const cd_entry *entry = entry_at(t, place);
        if (!entry->expires)
            continue;
        if (!enter(set, t, &entry->key, place))
            return false;
    }
    return true;
}

static bool grow_index(const cd_keyset *set, table *t)
{
    /* Only keys made to collide can crowd an index this sparse, and no size would separate them. */
    for (table grown = *t; grown.size <= t->count;) {
        grown.size += grown.size < DENSE_BUCKETS ? grown.size + 1 : grown.size / 3;
        grown.buckets = aligned_alloc(sizeof(bucket), grown.size * sizeof(bucket));
        if (!grown.buckets)
            return false;
        if (enter_all(set, &grown)) {
            free(t->buckets);
            *t = grown;
            return true;
        }
        free(grown.buckets);
    }
    return false;
}

static inline bool enter_below_max_load(const cd_keyset *set, const table *t, const cd_key *key)
{
    if (t->count >= t->size * MAX_MEAN_COUNT)
        return false;
    return enter(set, t, key, t->first_free);
}

static cd_entry *insert(cd_keyset *set, table *t, const cd_key *key)
{
    if (t->count == t->pool_size) {
        if (!add_chunk(t))
            return NULL;
    }
    while (!enter_below_max_load(set, t, key))
        if (!grow_index(set, t))
            return NULL;
    cd_entry *entry = entry_at(t, t->first_free);
    CD_ASSERT(entry->expires == 0);
    t->first_free = entry->tag;
    *entry = (cd_entry){.key = *key};
    t->count++;
    set->count++;
    return entry;
}

cd_entry *cd_keyset_find(const cd_keyset *set, const cd_key *key)
{
    const table *t = &set->shards[cd_key_shard(key)];
    const slot found = search(set, t, key);
    return found.bucket ? entry_in(t, found) : NULL;
}

cd_entry *cd_keyset_put(cd_keyset *set, const cd_key *key, uint32_t expires, bool *added)
{
    table *t = &set->shards[cd_key_shard(key)];
    const slot found = search(set, t, key);
    *added = !found.bucket;
    cd_entry *entry;
    if (found.bucket)
        entry = entry_in(t, found);
    else
        entry = insert(set, t, key);
    if (!entry)
        return NULL;
    entry->expires = expires ? expires : 1;
    if (entry->expires < t->first_expiry)
        t->first_expiry = entry->expires;
    return entry;
}

bool cd_keyset_remove(cd_keyset *set, const cd_key *key, cd_entry *removed)
{
    table *t = &set->shards[cd_key_shard(key)];
    const slot found = search(set, t, key);
    if (!found.bucket)
        return false;
    if (removed)
        *removed = *entry_in(t, found);
    free_place(t, found.bucket->places[found.number]);
    vacate(found);
    t->count--;
    set->count--;
    return true;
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
        if (tables[n]->count > 0) {
            addresses[n] = address_of(set, tables[n], &keys[i]);
            n++;
        }
    }
    for (size_t i = 0; i < n; i++) {
        __builtin_prefetch(addresses[i].first);
        __builtin_prefetch(addresses[i].second);
    }
    for (size_t i = 0; i < n; i++) { /* the entry that the key seems to have, or would get */
        const table *t = tables[i];
        const unsigned candidates = candidates_at(addresses[i]);
        const slot likely = first_of(addresses[i], candidates | 1U << (16 + SLOTS - 1));
        const uint32_t place = likely.bucket->places[likely.number];
        entries[i] = entry_at(t, candidates ? place : t->first_free);
    }
    for (size_t i = 0; i < n; i++) {
        __builtin_prefetch(&entries[i]->key);
        __builtin_prefetch(&entries[i]->tag); /* it may be on the next line */
    }
}

size_t cd_keyset_visit(const cd_keyset *set, unsigned shard, cd_entry_visitor *visit, void *context)
{
    const table *t = &set->shards[shard];
    for (uint32_t place = 0, left = t->count; left > 0; place++) {
        const cd_entry *entry = entry_at(t, place);
        if (entry->expires) {
            visit(context, entry);
            left--;
        }
    }
    return t->count;
}

size_t cd_keyset_expire(cd_keyset *set, unsigned shard, uint32_t now, cd_entry_visitor *visit,
                        void *context)
{
    table *t = &set->shards[shard];
    if (now < t->first_expiry)
        return 0;
    t->first_expiry = CD_NEVER;
    for (uint32_t place = 0; place < t->pool_size; place++) {
        const cd_entry entry = *entry_at(t, place);
        if (entry.expires == 0 || entry.expires == CD_NEVER)
            continue;
        if (entry.expires <= now) {
            cd_keyset_remove(set, &entry.key, NULL);
            visit(context, &entry);
        } else if (entry.expires < t->first_expiry) {
            t->first_expiry = entry.expires;
        }
    }
    return t->pool_size;
}
