/* Small tests and conversions for the readers, which no locale changes. */
#ifndef REPLAY_SCAN_H
#define REPLAY_SCAN_H

#include <endian.h>
#include <stddef.h>
#include <stdlib.h>

#include "digest/core/slice.h"

static inline bool is_digit(char c)
{
    return c >= '0' && c <= '9';
}

static inline bool is_letter(char c)
{
    return (c | 0x20) >= 'a' && (c | 0x20) <= 'z';
}

/* slice_word(), eight bytes at a time, which pays for the long words of a log. */
static inline slice take_word(slice *rest)
{
    const uint64_t ones = UINT64_C(0x0101010101010101);
    const char *const end = rest->at + rest->len;
    const char *start = rest->at;
    while (start < end && is_blank(*start))
        start++;
    const char *at = start;
    for (uint64_t bytes; end - at >= (ptrdiff_t)sizeof bytes; at += sizeof bytes) {
        memcpy(&bytes, at, sizeof bytes);
        bytes = le64toh(bytes);
        /* The lowest bit that is set marks the first byte that is a space or below. */
        const uint64_t low = (bytes - ones * (' ' + 1)) & ~bytes & ones * 0x80;
        if (low) {
            at += (unsigned)__builtin_ctzll(low) / 8;
            break;
        }
    }
    while (at < end && !is_blank(*at))
        at++;
    *rest = (slice){at, (size_t)(end - at)};
    return (slice){start, (size_t)(at - start)};
}

/* Starts with a digit, and may have a decimal point or comma, and an exponent. */
static inline bool slice_to_double(slice s, double *value)
{
    char copy[40] = {0};
    char *end;
    if (s.len == 0 || s.len >= sizeof copy || !is_digit(s.at[0]))
        return false;
    for (size_t i = 0; i < s.len; i++)
        copy[i] = (char)(s.at[i] == ',' ? '.' : s.at[i]);
    *value = strtod(copy, &end);
    return end == copy + s.len && !strpbrk(copy, "xX");
}

#endif
