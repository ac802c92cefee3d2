/* A plain Bloom filter, as siblings hold it, and the bodies of its messages
 * (doc/internals/protocol.md). */
#ifndef CABDIGEST_BLOOM_H
#define CABDIGEST_BLOOM_H

#include "digest/core/kind.h"
#include "digest/core/mix.h"

enum { CD_BLOOM_MAX_HASHES = 32, CD_BLOOM_HEADER_BYTES = 5, CD_BLOOM_SHIFT_BITS = 5 };

typedef struct cd_bloom {
    uint32_t size_bits;
    uint32_t hashes;
    uint32_t *words; /* owned */
    uint64_t sum;    /* of each word times its weight; kept by cd_bloom_put_word() */
} cd_bloom;

/* Where the key's `i`th bit is, by double hashing. */
static inline uint32_t cd_bloom_position(const cd_key *key, uint32_t i, uint32_t size_bits)
{
    return cd_scale(cd_key_half(key, 0) + i * cd_key_half(key, 1), size_bits);
}

static inline size_t cd_bloom_word_count(uint32_t size_bits)
{
    return ((size_t)size_bits + 31) / 32;
}

static inline size_t cd_bloom_bytes(uint32_t size_bits)
{
    return cd_bloom_word_count(size_bits) * sizeof(uint32_t);
}

static inline void cd_bloom_put_word(cd_bloom *bloom, size_t index, uint32_t word)
{
    bloom->sum += ((uint64_t)word - bloom->words[index]) * cd_mix(index);
    bloom->words[index] = word;
}

/* Makes an empty filter. False when out of memory. */
bool cd_bloom_init(cd_bloom *bloom, uint32_t size_bits, uint32_t hashes);
void cd_bloom_free(cd_bloom *bloom);

/* The chance of a yes for a key that was never added. A large filter is sampled. */
double cd_bloom_false_positive_rate(const cd_bloom *bloom);

/* Appends the body of a full digest: the filter, with the bits of `flips` inverted if given. */
void cd_bloom_encode(const cd_bloom *bloom, const uint32_t *flips, cd_buf *body);

/* A filter as a replica's copy, and two of those operations for direct use on a cd_bloom. */
extern const cd_copy_ops cd_bloom_copy_ops;
bool cd_bloom_test(const void *copy, const cd_key *key);
bool cd_bloom_patch(void *bloom, cd_span body, cd_error *err);

#endif
