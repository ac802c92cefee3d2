#include "digest/fp/bucket.h"

#include <string.h>

enum { THIRTIETH_BIT = 4, PREFILTER_UNIT = 1 << 23, MAX_ERASED = 8 };

/* The loops over slots are written for the compiler to vectorise, at the width that the CPU has. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && \
    !defined(__SANITIZE_THREAD__)
#define AT_FULL_WIDTH __attribute__((target_clones("avx2", "default")))
#else
#define AT_FULL_WIDTH
#endif

/* All ones or 0. x ^ -x has the bits above x's lowest one. */
static inline uint32_t covering(uint32_t slot, uint32_t tail)
{
    slot &= ~(uint32_t)CD_FP_RETIRED;
    return -(uint32_t)(((slot ^ (tail | THIRTIETH_BIT)) & (slot ^ -slot)) == 0);
}

/* No branch depends on the slots, so the wait for memory overlaps whatever comes next. */
AT_FULL_WIDTH bool cd_fp_bucket_covers(const cd_fp_bucket *bucket, uint32_t tail)
{
    const uint32_t count = (bucket->count + CD_FP_VECTOR_SLOTS - 1) & -(uint32_t)CD_FP_VECTOR_SLOTS;
    uint32_t found = 0;
    for (uint32_t i = 0; i < count; i++)
        found |= covering(bucket->slots[i], tail);
    return found != 0;
}

AT_FULL_WIDTH uint32_t cd_fp_bucket_next_retired(const cd_fp_bucket *bucket, uint32_t tail,
                                                 uint32_t place)
{
    const uint32_t count = (bucket->count + CD_FP_VECTOR_SLOTS - 1) & -(uint32_t)CD_FP_VECTOR_SLOTS;
    uint32_t first = bucket->count;
    for (uint32_t i = 0; i < count; i++) {
        const uint32_t slot = bucket->slots[i];
        const uint32_t wanted =
            covering(slot, tail) & -(slot & CD_FP_RETIRED) & -(uint32_t)(i >= place);
        first = (i | ~wanted) < first ? i | ~wanted : first;
    }
    return first;
}

static inline void add_to_prefilter(cd_fp_bucket *bucket, uint32_t slot)
{
    slot &= ~(uint32_t)CD_FP_RETIRED;
    unsigned bit = cd_fp_prefilter_bit(slot & (slot - 1));
    bucket->prefilter[bit / 8] |= (uint8_t)(1U << bit % 8);
    if (slot % PREFILTER_UNIT == 0) /* a short tail covers several bits */
        for (const unsigned last = cd_fp_prefilter_bit(slot | (slot - 1)); bit++ < last;)
            bucket->prefilter[bit / 8] |= (uint8_t)(1U << bit % 8);
}

void cd_fp_bucket_append(cd_fp_bucket *bucket, uint32_t slot)
{
    CD_ASSERT(bucket->count < bucket->room);
    bucket->slots[bucket->count++] = slot;
    add_to_prefilter(bucket, slot);
}

void cd_fp_bucket_erase(cd_fp_bucket *bucket, uint32_t place)
{
    CD_ASSERT(place < bucket->count);
    uint32_t *slot = &bucket->slots[place];
    bucket->count--;
    memmove(slot, slot + 1, (bucket->count - place) * sizeof *slot);
    bucket->slots[bucket->count] = CD_FP_VACANT;
    if (++bucket->erased == MAX_ERASED)
        cd_fp_bucket_reindex(bucket);
}

void cd_fp_bucket_reindex(cd_fp_bucket *bucket)
{
    cd_fp_bucket renewed = {.slots = bucket->slots, .count = bucket->count, .room = bucket->room};
    for (uint32_t i = 0; i < renewed.count; i++)
        add_to_prefilter(&renewed, renewed.slots[i]);
    for (uint32_t i = renewed.count; i < renewed.room; i++)
        renewed.slots[i] = CD_FP_VACANT;
    *bucket = renewed;
}
