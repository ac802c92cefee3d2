/* Small tests and conversions for the readers, which no locale changes. */
#ifndef REPLAY_SCAN_H
#define REPLAY_SCAN_H

#include <stdlib.h>

#include "digest/util/slice.h"

static inline bool is_digit(char c)
{
    return c >= '0' && c <= '9';
}

static inline bool is_letter(char c)
{
    return (c | 0x20) >= 'a' && (c | 0x20) <= 'z';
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
