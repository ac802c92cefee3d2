/* Bit streams, least significant bit first, and Rice and gamma codes on top of them. */
#ifndef CABDIGEST_BITS_H
#define CABDIGEST_BITS_H

#include <endian.h>
#include <string.h>

#include "cabdigest/buf.h"

/* How many bits `value` needs: 0 for 0. */
static inline unsigned cd_bit_length(uint64_t value)
{
    return value ? 64 - (unsigned)__builtin_clzll(value) : 0;
}

typedef struct cd_bit_writer {
    cd_buf *out;
    uint64_t held;
    unsigned held_bits;
} cd_bit_writer;

/* Appends `value`, which must fit in `count` bits, at most 32. */
static inline void cd_bits_put(cd_bit_writer *w, uint32_t value, unsigned count)
{
    w->held |= (uint64_t)value << w->held_bits;
    w->held_bits += count;
    if (w->held_bits >= 32) {
        const uint32_t word = htole32((uint32_t)w->held);
        uint8_t *to = cd_buf_extend(w->out, sizeof word);
        if (to)
            memcpy(to, &word, sizeof word);
        w->held /= UINT64_C(1) << 32; /* a shift would mislead clang's analyzer */
        w->held_bits -= 32;
    }
}

/* The same, for at most 64 bits. */
static inline void cd_bits_put_wide(cd_bit_writer *w, uint64_t value, unsigned count)
{
    const unsigned half = count / 2;
    cd_bits_put(w, (uint32_t)(value & ((UINT64_C(1) << half) - 1)), half);
    cd_bits_put(w, (uint32_t)(value >> half), count - half);
}

/* value >> shift zeros, a one, then the low `shift` bits (at most 31). */
static inline void cd_bits_put_rice(cd_bit_writer *w, uint32_t value, unsigned shift)
{
    uint32_t zeros = value >> shift;
    for (; zeros >= 32; zeros -= 32)
        cd_bits_put(w, 0, 32);
    cd_bits_put(w, UINT32_C(1) << zeros, zeros + 1);
    cd_bits_put(w, value & ((UINT32_C(1) << shift) - 1), shift);
}

/* For a value of at least 1: a zero for each bit after its first, a one, then those bits. */
static inline void cd_bits_put_gamma(cd_bit_writer *w, uint32_t value)
{
    const unsigned rest = cd_bit_length(value >> 1) % 32;
    cd_bits_put_rice(w, rest, 0);
    cd_bits_put(w, value ^ UINT32_C(1) << rest, rest);
}

static inline unsigned cd_gamma_bits(uint32_t value)
{
    return 2 * cd_bit_length(value >> 1) + 1;
}

/* Pads the last byte with zeros. */
static inline void cd_bits_finish(cd_bit_writer *w)
{
    cd_bits_put(w, 0, (8 - w->held_bits % 8) % 8);
    for (; w->held_bits > 0; w->held_bits -= 8, w->held >>= 8)
        cd_buf_put_uint(w->out, w->held, 1);
}

typedef struct cd_bit_reader {
    const uint8_t *next;
    const uint8_t *end;
    uint64_t held;
    unsigned held_bits;
    bool failed; /* the input ended inside a value */
} cd_bit_reader;

static inline void cd_bits_refill(cd_bit_reader *r)
{
    if (r->held_bits <= 32 && r->end - r->next >= 4) {
        uint32_t word;
        memcpy(&word, r->next, sizeof word);
        r->held |= (uint64_t)le32toh(word) << r->held_bits;
        r->held_bits += 32;
        r->next += sizeof word;
        return;
    }
    for (; r->held_bits < 56 && r->next < r->end; r->held_bits += 8)
        r->held |= (uint64_t)*r->next++ << r->held_bits;
}

/* Reads `count` bits, at most 32. */
static inline uint32_t cd_bits_get(cd_bit_reader *r, unsigned count)
{
    if (r->held_bits < count)
        cd_bits_refill(r);
    if (r->held_bits < count) {
        r->failed = true;
        return 0;
    }
    const uint32_t value = (uint32_t)(r->held & ((UINT64_C(1) << count) - 1));
    r->held >>= count;
    r->held_bits -= count;
    return value;
}

/* The same, for at most 64 bits. */
static inline uint64_t cd_bits_get_wide(cd_bit_reader *r, unsigned count)
{
    const unsigned half = count / 2;
    const uint64_t low = cd_bits_get(r, half);
    return low | (uint64_t)cd_bits_get(r, count - half) << half;
}

/* False at the end: either only zeros were left, or `failed` is set. */
static inline bool cd_bits_get_rice(cd_bit_reader *r, unsigned shift, uint64_t *value)
{
    uint64_t zeros = 0;
    while (r->held == 0) {
        zeros += r->held_bits;
        r->held_bits = 0;
        if (r->next == r->end)
            return false;
        cd_bits_refill(r);
    }
    const unsigned run = (unsigned)__builtin_ctzll(r->held);
    r->held = r->held >> run >> 1;
    r->held_bits -= run + 1;
    *value = (zeros + run) << shift | cd_bits_get(r, shift);
    return !r->failed;
}

/* Gives 0, and sets `failed`, if there is no such code or its value passes 32 bits. */
static inline uint32_t cd_bits_get_gamma(cd_bit_reader *r)
{
    uint64_t rest = 0;
    const bool found = cd_bits_get_rice(r, 0, &rest);
    if (!found || rest > 31) {
        r->failed = true;
        return 0;
    }
    const uint32_t low = cd_bits_get(r, (unsigned)rest);
    return r->failed ? 0 : UINT32_C(1) << rest | low;
}

static inline size_t cd_bits_left(const cd_bit_reader *r)
{
    return 8 * (size_t)(r->end - r->next) + r->held_bits;
}

#endif
