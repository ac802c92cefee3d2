/*
 * A multiset of fingerprints, as siblings hold it. doc/internals/fingerprints.md gives the rules,
 * which publisher and reader must follow alike.
 *
 * A fingerprint is a prefix of a key, of any width. Buckets divide the key space by prefix, and
 * split or merge one at a time as the count moves, so no change touches the whole set. A bucket
 * keeps its order of arrival: caches evict by age, so a place in that order is cheap to encode.
 */
#ifndef CABDIGEST_FP_SET_H
#define CABDIGEST_FP_SET_H

#include "cabdigest/key.h"
#include "digest/core/bits.h"
#include "digest/fp/bucket.h"
#include "digest/fp/pool.h"

enum {
    CD_FP_MIN_LOAD = 32, /* the mean count of a bucket stays between these */
    CD_FP_MAX_LOAD = 48,
    CD_FP_MAX_BUCKET = 1023, /* which only keys chosen to collide can reach */
    CD_FP_MAX_WIDTH = 60,
    CD_FP_MAX_COUNT = 1 << 29,
};

/* The prefix's bits from the top, then a one, then zeros. */
typedef uint64_t cd_fp;

static inline cd_fp cd_fp_of(uint64_t key_bits, unsigned width)
{
    return (key_bits >> (63 - width) | 1) << (63 - width);
}

static inline unsigned cd_fp_width(cd_fp fp)
{
    return 63 - (unsigned)__builtin_ctzll(fp);
}

/* With n buckets, the ids run from n to 2n - 1. An id is a one, then the bucket's prefix. */
typedef struct cd_fp_set {
    cd_fp_bucket *cells; /* aligned, within `cell_memory` */
    void *cell_memory;
    uint32_t cell_room;
    uint32_t buckets;
    uint32_t count;
    uint32_t retired;
    uint64_t total_width;
    uint64_t sum;
    cd_pool pool;
} cd_fp_set;

/* The length of a bucket's prefix. */
static inline unsigned cd_fp_depth(uint32_t id)
{
    return 31 - (unsigned)__builtin_clz(id);
}

static inline uint32_t cd_fp_bucket_id(const cd_fp_set *set, uint64_t key_bits)
{
    const uint32_t id =
        (uint32_t)((key_bits >> 1 | UINT64_C(1) << 63) >> (62 - cd_fp_depth(set->buckets)));
    return id >> (id >= 2 * set->buckets);
}

/* The lower half of a split keeps its parent's cell, so the cells in use are the first n. */
static inline cd_fp_bucket *cd_fp_bucket_at(const cd_fp_set *set, uint32_t id)
{
    return &set->cells[id >> __builtin_ctz(id) >> 1];
}

static inline cd_fp cd_fp_in_slot(uint32_t id, uint32_t slot)
{
    return ((uint64_t)id << 32 | (slot & ~(uint32_t)CD_FP_RETIRED)) << (32 - cd_fp_depth(id));
}

static inline uint32_t cd_fp_tail(uint32_t id, uint64_t key_bits)
{
    return (uint32_t)(key_bits << cd_fp_depth(id) >> 32);
}

static inline bool cd_fp_covers(cd_fp fp, uint64_t key_bits)
{
    return ((fp ^ key_bits) & (fp ^ -fp)) == 0;
}

/* An empty set. NULL when out of memory. */
cd_fp_set *cd_fp_set_new(uint32_t buckets);
void cd_fp_set_free(cd_fp_set *set);

static inline bool cd_fp_set_test(const cd_fp_set *set, uint64_t key_bits)
{
    const uint32_t id = cd_fp_bucket_id(set, key_bits);
    const cd_fp_bucket *bucket = cd_fp_bucket_at(set, id);
    const uint32_t tail = cd_fp_tail(id, key_bits);
    return cd_fp_bucket_may_cover(bucket, tail) && cd_fp_bucket_covers(bucket, tail);
}

void cd_fp_set_prefetch(const cd_fp_set *set, const cd_key *keys, size_t count);

/* Gives an empty bucket these slots. False when out of memory. */
bool cd_fp_set_fill(cd_fp_set *set, uint32_t id, const uint32_t *slots, uint32_t count);
/* `fp` must be as wide as its bucket's prefix; too long a tail is cut. False when out of memory. */
bool cd_fp_set_append(cd_fp_set *set, cd_fp fp);
void cd_fp_set_erase(cd_fp_set *set, uint32_t id, uint32_t place);

/* Each goes on until the load is in range, but splits at most `most` buckets. */
void cd_fp_set_split(cd_fp_set *set, uint32_t most);
void cd_fp_set_merge(cd_fp_set *set);
/* Drops a bucket's newest fingerprints past CD_FP_MAX_BUCKET. */
void cd_fp_set_trim(cd_fp_set *set, uint32_t id);

/* Where a fingerprint that was appended now is, unless it is retired or gone. */
bool cd_fp_set_find(const cd_fp_set *set, cd_fp fp, uint32_t *id, uint32_t *place);
bool cd_fp_set_retire(cd_fp_set *set, cd_fp fp);
/* Takes the mark off a retired fingerprint that covers the key. Gives its width, or 0. */
unsigned cd_fp_set_revive(cd_fp_set *set, uint64_t key_bits);

#endif
