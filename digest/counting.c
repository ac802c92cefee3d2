#include "digest/counting.h"

#include <math.h>
#include <stdlib.h>

#include "digest/bits.h"

enum { SATURATED = 15 };

static size_t group_count(uint32_t size_bits)
{
    return cd_bloom_word_count(size_bits) / 64 / 64 + 1;
}

cd_counting *cd_counting_new(uint32_t size_bits, uint32_t hashes)
{
    cd_counting *filter = calloc(1, sizeof *filter);
    if (!filter)
        return NULL;
    filter->counters = calloc(size_bits / 2 + 1, 1);
    filter->flipped = calloc(cd_bloom_word_count(size_bits), sizeof(uint32_t));
    filter->touched_words = calloc(64 * group_count(size_bits), sizeof(uint64_t));
    filter->touched_groups = calloc(group_count(size_bits), sizeof(uint64_t));
    if (cd_bloom_init(&filter->published, size_bits, hashes) && filter->counters &&
        filter->flipped && filter->touched_words && filter->touched_groups)
        return filter;
    cd_counting_free(filter);
    return NULL;
}

void cd_counting_free(cd_counting *filter)
{
    if (!filter)
        return;
    cd_bloom_free(&filter->published);
    free(filter->counters);
    free(filter->flipped);
    free(filter->touched_words);
    free(filter->touched_groups);
    free(filter);
}

/* Whether a bit flips is a coin toss that no branch predictor wins, so this has no branch on it. */
static inline void count(cd_counting *filter, const cd_key *key, bool adding)
{
    const uint32_t size_bits = filter->published.size_bits;
    const uint32_t hashes = filter->published.hashes;
    const cd_key local = *key; /* or each store to a counter could alias the key */
    for (uint32_t i = 0; i < hashes; i++) {
        const uint32_t bit = cd_bloom_position(&local, i, size_bits);
        uint8_t *pair = &filter->counters[bit / 2];
        const unsigned shift = bit % 2 * 4;
        const unsigned counter = (unsigned)*pair >> shift & 15;
        if (counter == SATURATED)
            continue;
        *pair = (uint8_t)(adding ? *pair + (1U << shift) : *pair - (1U << shift));

        const uint32_t flip = counter == (adding ? 0 : 1);
        const uint32_t word = bit / 32;
        const uint32_t was_flipped = filter->flipped[word] >> bit % 32 & 1;
        filter->flips += flip - 2 * (flip & was_flipped);
        filter->flipped[word] ^= flip << bit % 32;
        filter->touched_words[word / 64] |= (uint64_t)flip << word % 64;
        filter->touched_groups[word / 64 / 64] |= (uint64_t)flip << word / 64 % 64;
    }
}

void cd_counting_add(cd_counting *filter, const cd_key *key)
{
    count(filter, key, true);
}

void cd_counting_remove(cd_counting *filter, const cd_key *key)
{
    count(filter, key, false);
}

/* The Rice parameter that suits gaps of the mean length. */
static unsigned rice_shift(uint32_t size_bits, uint32_t flips)
{
    const uint32_t mean_gap = size_bits / (flips + 1);
    return mean_gap > 1 ? 31 - (unsigned)__builtin_clz(mean_gap) : 0;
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
