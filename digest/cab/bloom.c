#include "digest/cab/bloom.h"

#include <endian.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>

#include "digest/core/bits.h"
#include "digest/core/pages.h"

enum { BITS_PER_BRANCH = 4 };

bool cd_bloom_init(cd_bloom *bloom, uint32_t size_bits, uint32_t hashes)
{
    *bloom = (cd_bloom){.size_bits = size_bits, .hashes = hashes};
    bloom->words = cd_pages_new(cd_bloom_bytes(size_bits));
    return bloom->words != NULL;
}

void cd_bloom_free(cd_bloom *bloom)
{
    cd_pages_free(bloom->words, cd_bloom_bytes(bloom->size_bits));
    *bloom = (cd_bloom){0};
}

/*
 * A branch on one bit is unpredictable, but several together are nearly always "no" for an absent
 * key. That branch is predicted, so the cache misses of one filter overlap with those of the next.
 */
bool cd_bloom_test(const void *copy, const cd_key *key)
{
    const cd_bloom *bloom = copy;
    uint32_t all = 1;
    for (uint32_t i = 0; i < bloom->hashes; i++) {
        const uint32_t bit = cd_bloom_position(key, i, bloom->size_bits);
        all &= bloom->words[bit / 32] >> bit % 32;
        if (i % BITS_PER_BRANCH == BITS_PER_BRANCH - 1 && !all)
            return false;
    }
    return all;
}

double cd_bloom_false_positive_rate(const cd_bloom *bloom)
{
    enum { SAMPLE_BITS = 1 << 18 };
    const uint32_t sampled_bits = bloom->size_bits < SAMPLE_BITS ? bloom->size_bits : SAMPLE_BITS;
    double ones = 0;
    for (size_t i = 0; i < cd_bloom_word_count(sampled_bits); i++)
        ones += __builtin_popcount(bloom->words[i]);
    return pow(ones / sampled_bits, bloom->hashes);
}

void cd_bloom_encode(const cd_bloom *bloom, const uint32_t *flips, cd_buf *body)
{
    const size_t count = cd_bloom_word_count(bloom->size_bits);
    cd_buf_put_uint(body, bloom->size_bits, 4);
    cd_buf_put_uint(body, bloom->hashes, 1);
    uint8_t *to = cd_buf_extend(body, 4 * count);
    for (size_t i = 0; to && i < count; i++) {
        const uint32_t word = htole32(bloom->words[i] ^ (flips ? flips[i] : 0));
        memcpy(to + 4 * i, &word, 4);
    }
}

/* `d->parts` counts the words that are done. */
static bool decode_more(cd_decoding *d, cd_span start, size_t body_bytes, cd_error *err)
{
    if (start.len < CD_BLOOM_HEADER_BYTES && start.len < body_bytes)
        return true;
    const uint32_t size_bits = (uint32_t)cd_span_uint(&start, 4);
    const uint32_t hashes = (uint32_t)cd_span_uint(&start, 1);
    if (start.failed || size_bits == 0 || hashes == 0 || hashes > CD_BLOOM_MAX_HASHES ||
        body_bytes != CD_BLOOM_HEADER_BYTES + cd_bloom_bytes(size_bits))
        return CD_FAIL(err, CD_CORRUPT,
                       "corrupt digest: %zu bytes are no Bloom filter of %" PRIu32
                       " bits and %" PRIu32 " hashes",
                       body_bytes, size_bits, hashes);
    if (!d->copy) {
        d->copy = calloc(1, sizeof(cd_bloom));
        if (!d->copy)
            return CD_FAIL_MEMORY(err);
        if (!cd_bloom_init(d->copy, size_bits, hashes))
            return CD_FAIL_MEMORY(err);
    }
    cd_bloom *bloom = d->copy;
    uint64_t sum = bloom->sum;
    for (size_t i = d->parts; i < start.len / 4; i++) {
        uint32_t word;
        memcpy(&word, start.data + 4 * i, 4);
        bloom->words[i] = le32toh(word);
        sum += bloom->words[i] * cd_mix(i);
    }
    bloom->sum = sum;
    d->parts = (uint32_t)(start.len / 4);
    return true;
}

/* Inverts the bits that a patch lists, up to its first fault. */
static bool flip_listed_bits(cd_bloom *bloom, cd_span body)
{
    cd_bit_reader reader = {.next = body.data, .end = body.data + body.len};
    const unsigned shift = cd_bits_get(&reader, CD_BLOOM_SHIFT_BITS);
    uint64_t gap;
    for (uint64_t bit = 0; cd_bits_get_rice(&reader, shift, &gap); bit++) {
        if (gap >= bloom->size_bits - bit)
            return false;
        bit += gap;
        cd_bloom_put_word(bloom, bit / 32, bloom->words[bit / 32] ^ UINT32_C(1) << bit % 32);
    }
    return !reader.failed;
}

bool cd_bloom_patch(void *bloom, cd_span body, cd_error *err)
{
    if (flip_listed_bits(bloom, body))
        return true;
    flip_listed_bits(bloom, body); /* stops at the same fault, so it undoes the first pass */
    return CD_FAIL(err, CD_CORRUPT, "corrupt patch: it is cut short or names a bit past the end");
}

static void destroy(void *copy)
{
    if (copy)
        cd_bloom_free(copy);
    free(copy);
}

static uint32_t checksum(const void *copy)
{
    return (uint32_t)(((const cd_bloom *)copy)->sum >> 32);
}

static void encode(const void *copy, cd_buf *body)
{
    cd_bloom_encode(copy, NULL, body);
}

static cd_tuning shape(const void *copy)
{
    const cd_bloom *bloom = copy;
    return (cd_tuning){.size_bits = bloom->size_bits, .hashes = bloom->hashes};
}

const cd_copy_ops cd_bloom_copy_ops = {
    .decode_more = decode_more,
    .destroy = destroy,
    .patch = cd_bloom_patch,
    .test = cd_bloom_test,
    .sum = checksum,
    .encode = encode,
    .shape = shape,
};
