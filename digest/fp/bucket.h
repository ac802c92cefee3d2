/*
 * One bucket of a set of fingerprints: its slots in order of arrival, and the means to search them.
 *
 * A slot is a fingerprint's tail: what follows the bucket's prefix, from the top bit, then a one,
 * then zeros. Its lowest bit is the publisher's mark on a fingerprint that is retired: its key is
 * gone, but readers have yet to be told. Marks change no answer, sum or message.
 */
#ifndef CABDIGEST_FP_BUCKET_H
#define CABDIGEST_FP_BUCKET_H

#include <stdbool.h>
#include <stdint.h>

#include "digest/core/assert.h"

enum {
    CD_FP_RETIRED = 1,
    CD_FP_MAX_TAIL_BITS = 29,
    CD_FP_VECTOR_SLOTS = 8, /* slots are compared this many at once, so room is a multiple of it */
    /* Fills spare room: a tail of 30 zeros. No true tail is that long, and no search matches it. */
    CD_FP_VACANT = 2,
    CD_FP_PREFILTER_BYTES = 47,
};

/*
 * One cache line. The prefilter is a bitmap of how the tails start. It rejects seven absent keys
 * in eight without reading the slots.
 */
typedef struct cd_fp_bucket {
    uint32_t *slots; /* oldest first */
    uint32_t count;
    uint32_t room;
    uint8_t prefilter[CD_FP_PREFILTER_BYTES];
    uint8_t erased; /* since the prefilter was made; their bits are still in it */
} cd_fp_bucket;

static inline unsigned cd_fp_prefilter_bit(uint32_t tail)
{
    return (tail >> 23) * CD_FP_PREFILTER_BYTES >> 6;
}

static inline bool cd_fp_bucket_may_cover(const cd_fp_bucket *bucket, uint32_t tail)
{
    const unsigned bit = cd_fp_prefilter_bit(tail);
    return bucket->prefilter[bit / 8] >> bit % 8 & 1;
}

static inline void cd_fp_bucket_prefetch(const cd_fp_bucket *bucket)
{
    enum { SLOTS_IN_LINE = 16 };
    for (uint32_t place = 0; place < bucket->room; place += SLOTS_IN_LINE)
        __builtin_prefetch(bucket->slots + place);
}

/* `tail` is the 32 bits of a key that follow the bucket's prefix. */
bool cd_fp_bucket_covers(const cd_fp_bucket *bucket, uint32_t tail);
/* The first place from `place` on of a retired slot that covers it, or the count. */
uint32_t cd_fp_bucket_next_retired(const cd_fp_bucket *bucket, uint32_t tail, uint32_t place);

/* There must be room. */
void cd_fp_bucket_append(cd_fp_bucket *bucket, uint32_t slot);
void cd_fp_bucket_erase(cd_fp_bucket *bucket, uint32_t place);
/* For after the slots and count have been written directly: rebuilds the prefilter and the spare
 * room. */
void cd_fp_bucket_reindex(cd_fp_bucket *bucket);

#endif
