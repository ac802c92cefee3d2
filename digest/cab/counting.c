#include "digest/cab/counting.h"

#include <math.h>
#include <stdlib.h>

#include "digest/core/assert.h"
#include "digest/core/bits.h"
#include "digest/core/pages.h"

enum {
    SATURATED = 15,
    COUNTERS_PER_WORD = 8,
    WORDS_PER_SLICE = 1 << 17,
    CACHED_BITS = 1 << 19, /* a smaller filter stays in the processor's cache */
};

static size_t group_count(uint32_t size_bits)
{
    return cd_bloom_word_count(size_bits) / 64 / 64 + 1;
}

static size_t counter_bytes(uint32_t size_bits)
{
    return 4 * cd_bloom_bytes(size_bits);
}

cd_counting *cd_counting_new(uint32_t size_bits, uint32_t hashes)
{
    cd_counting *filter = calloc(1, sizeof *filter);
    if (!filter)
        return NULL;
    filter->counters = cd_pages_new(counter_bytes(size_bits));
    filter->flipped = cd_pages_new(cd_bloom_bytes(size_bits));
    filter->touched_words = calloc(64 * group_count(size_bits), sizeof(uint64_t));
    filter->touched_groups = calloc(group_count(size_bits), sizeof(uint64_t));
    const bool has_published = cd_bloom_init(&filter->published, size_bits, hashes);
    if (has_published && filter->counters && filter->flipped && filter->touched_words &&
        filter->touched_groups)
        return filter;
    cd_counting_free(filter);
    return NULL;
}

void cd_counting_free(cd_counting *filter)
{
    if (!filter)
        return;
    cd_pages_free(filter->counters, counter_bytes(filter->published.size_bits));
    cd_pages_free(filter->flipped, cd_bloom_bytes(filter->published.size_bits));
    cd_bloom_free(&filter->published);
    free(filter->touched_words);
    free(filter->touched_groups);
    free(filter);
}

/* The length, in words of the plain filter, of the slice of work that starts at word `first`. */
static size_t slice_from(const cd_counting *filter, size_t first)
{
    const size_t left = cd_bloom_word_count(filter->published.size_bits) - first;
    return left < WORDS_PER_SLICE ? left : WORDS_PER_SLICE;
}

bool cd_counting_warm(cd_counting *filter)
{
    const size_t first = filter->warm_words;
    const size_t words = slice_from(filter, first);
    cd_pages_touch(filter->counters + 4 * first, 4 * words * sizeof(uint32_t));
    cd_pages_touch(filter->flipped + first, words * sizeof(uint32_t));
    cd_pages_touch(filter->published.words + first, words * sizeof(uint32_t));
    filter->warm_words += words;
    return slice_from(filter, filter->warm_words) > 0;
}

/* Whether a bit flips is unpredictable, so this does not branch on it. */
static inline __attribute__((always_inline)) void count(cd_counting *filter, const cd_key *key,
                                                        bool adding)
{
    /* Copies, which the compiler need not read again after each store. */
    const cd_counting f = *filter;
    const cd_key local = *key;
    uint32_t flips = f.flips;
    for (uint32_t i = 0; i < f.published.hashes; i++) {
        const uint32_t bit = cd_bloom_position(&local, i, f.published.size_bits);
        uint32_t *counters = &f.counters[bit / COUNTERS_PER_WORD];
        const unsigned shift = bit % COUNTERS_PER_WORD * 4;
        const unsigned counter = *counters >> shift & 15;
        if (counter == SATURATED)
            continue;
        CD_ASSERT(adding || counter > 0);
        *counters = adding ? *counters + (1U << shift) : *counters - (1U << shift);

        const uint32_t flip = counter == (adding ? 0 : 1);
        const uint32_t word = bit / 32;
        flips += flip - 2 * (flip & f.flipped[word] >> bit % 32);
        f.flipped[word] ^= flip << bit % 32;
        f.touched_words[word / 64] |= (uint64_t)flip << word % 64;
        f.touched_groups[word / 64 / 64] |= (uint64_t)flip << word / 64 % 64;
    }
    filter->flips = flips;
}

void cd_counting_add(cd_counting *filter, const cd_key *key)
{
    count(filter, key, true);
}

void cd_counting_remove(cd_counting *filter, const cd_key *key)
{
    count(filter, key, false);
}

void cd_counting_prefetch(const cd_counting *filter, const cd_key *keys, size_t key_count)
{
    const cd_bloom *published = &filter->published;
    for (size_t k = 0; published->size_bits >= CACHED_BITS && k < key_count; k++) {
        for (uint32_t i = 0; i < published->hashes; i++) {
            const uint32_t bit = cd_bloom_position(&keys[k], i, published->size_bits);
            __builtin_prefetch(&filter->counters[bit / COUNTERS_PER_WORD]);
            __builtin_prefetch(&filter->flipped[bit / 32]);
            __builtin_prefetch(&published->words[bit / 32]);
        }
    }
}

void cd_counting_load(cd_counting *filter, const cd_key *keys, size_t key_count)
{
    const cd_bloom shape = filter->published;
    uint32_t *const counters = filter->counters;
    for (uint32_t i = 0; i < shape.hashes; i++) {
        for (size_t k = 0; shape.size_bits >= CACHED_BITS && k < key_count; k++)
            __builtin_prefetch(
                &counters[cd_bloom_position(&keys[k], i, shape.size_bits) / COUNTERS_PER_WORD]);
        for (size_t k = 0; k < key_count; k++) {
            const uint32_t bit = cd_bloom_position(&keys[k], i, shape.size_bits);
            uint32_t *word = &counters[bit / COUNTERS_PER_WORD];
            const unsigned shift = bit % COUNTERS_PER_WORD * 4;
            *word += (uint32_t)((*word >> shift & 15) != SATURATED) << shift;
        }
    }
}

/* A bit for each of the 16 counters in two words, which is set unless that counter is 0. */
static uint32_t nonzero_counters(const uint32_t *words)
{
    uint64_t x = words[0] | (uint64_t)words[1] << 32;
    x |= x >> 2;
    x = (x | x >> 1) & UINT64_C(0x1111111111111111);
    x = (x | x >> 3) & UINT64_C(0x0303030303030303);
    x = (x | x >> 6) & UINT64_C(0x000f000f000f000f);
    return (uint32_t)(x * UINT64_C(0x0001001001001000) >> 48);
}

/* A word that is done goes on noting its flips, so the filter may change between the slices. */
bool cd_counting_finish_load(cd_counting *filter)
{
    const size_t first = filter->loaded_words;
    const size_t words = slice_from(filter, first);
    cd_bloom published = filter->published;
    for (size_t i = first; i < first + words; i++) {
        const uint32_t *counters = &filter->counters[4 * i];
        cd_bloom_put_word(&published, i,
                          nonzero_counters(counters) | nonzero_counters(counters + 2) << 16);
        for (; filter->flipped[i]; filter->flipped[i] &= filter->flipped[i] - 1)
            filter->flips--;
    }
    filter->published = published;
    filter->loaded_words += words;
    return slice_from(filter, filter->loaded_words) > 0;
}

/* The Rice parameter that suits gaps of the mean length. */
static unsigned rice_shift(uint32_t size_bits, uint32_t flips)
{
    const uint32_t mean_gap = size_bits / (flips + 1);
    return cd_bit_length(mean_gap / 2);
}

double cd_counting_patch_bits(const cd_counting *filter, uint32_t flips)
{
    const uint32_t size_bits = filter->published.size_bits;
    const unsigned shift = rice_shift(size_bits, flips);
    const double mean_gap = (double)size_bits / (flips + 1.0) / (double)(UINT32_C(1) << shift);
    const double zeros = fmax(mean_gap - 0.45, 0); /* the quotient is rounded down */
    const double padding = 3.5;
    return CD_BLOOM_SHIFT_BITS + flips * (zeros + 1 + shift) + padding;
}

static uint32_t take_lowest(uint64_t *bits)
{
    const uint32_t lowest = (uint32_t)__builtin_ctzll(*bits);
    *bits &= *bits - 1;
    return lowest;
}

void cd_counting_encode_patch(const cd_counting *filter, cd_buf *body)
{
    const unsigned shift = rice_shift(filter->published.size_bits, filter->flips);
    const size_t groups = group_count(filter->published.size_bits);
    cd_bit_writer writer = {.out = body};
    cd_bits_put(&writer, shift, CD_BLOOM_SHIFT_BITS);
    uint32_t next = 0;
    for (uint32_t group = 0; group < groups; group++) {
        for (uint64_t runs = filter->touched_groups[group]; runs;) {
            const uint32_t run = 64 * group + take_lowest(&runs);
            for (uint64_t words = filter->touched_words[run]; words;) {
                const uint32_t word = 64 * run + take_lowest(&words);
                for (uint64_t bits = filter->flipped[word]; bits;) {
                    const uint32_t bit = 32 * word + take_lowest(&bits);
                    cd_bits_put_rice(&writer, bit - next, shift);
                    next = bit + 1;
                }
            }
        }
    }
    cd_bits_finish(&writer);
}

void cd_counting_encode_full(const cd_counting *filter, cd_buf *body)
{
    cd_bloom_encode(&filter->published, filter->flipped, body);
}

void cd_counting_commit(cd_counting *filter)
{
    cd_bloom *published = &filter->published;
    const size_t groups = group_count(published->size_bits);
    for (uint32_t group = 0; group < groups; group++) {
        while (filter->touched_groups[group]) {
            const uint32_t run = 64 * group + take_lowest(&filter->touched_groups[group]);
            while (filter->touched_words[run]) {
                const uint32_t word = 64 * run + take_lowest(&filter->touched_words[run]);
                cd_bloom_put_word(published, word, published->words[word] ^ filter->flipped[word]);
                filter->flipped[word] = 0;
            }
        }
    }
    filter->flips = 0;
}
