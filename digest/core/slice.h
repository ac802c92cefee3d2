/* A view of borrowed text, which is only read. To decode binary fields, use the cursor cd_span. */
#ifndef CABDIGEST_CORE_SLICE_H
#define CABDIGEST_CORE_SLICE_H

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

typedef struct slice {
    const char *at;
    size_t len;
} slice;

/* For "%.*s", cut to what fits in a message. */
#define SLICE_ARG(s) (int)((s).len < 120 ? (s).len : 120), (s).at

static inline slice slice_of(const char *text)
{
    return (slice){text, strlen(text)};
}

static inline slice slice_of_bytes(const void *bytes, size_t len)
{
    return (slice){bytes, len};
}

static inline bool slice_starts(slice s, const char *prefix)
{
    return s.len >= strlen(prefix) && memcmp(s.at, prefix, strlen(prefix)) == 0;
}

static inline bool slice_is(slice s, const char *text)
{
    return s.len == strlen(text) && slice_starts(s, text);
}

static inline bool texts_equal(slice a, slice b)
{
    return a.len == b.len && (a.len == 0 || memcmp(a.at, b.at, a.len) == 0);
}

/* `lower` has only small letters and hyphens. */
static inline bool slice_is_anycase(slice s, const char *lower)
{
    if (s.len != strlen(lower))
        return false;
    for (size_t i = 0; i < s.len; i++)
        if ((s.at[i] >= 'A' ? s.at[i] | 0x20 : s.at[i]) != lower[i])
            return false;
    return true;
}

static inline bool slice_has(slice s, const char *text)
{
    return s.len > 0 ? memmem(s.at, s.len, text, strlen(text)) != NULL : !*text;
}

static inline slice slice_from(slice s, size_t offset)
{
    return (slice){s.at + offset, s.len - offset};
}

static inline bool is_blank(char c)
{
    return c == ' ' || c == '\t' || c == '\r';
}

static inline slice slice_trim(slice s)
{
    while (s.len > 0 && is_blank(s.at[0]))
        s = slice_from(s, 1);
    while (s.len > 0 && is_blank(s.at[s.len - 1]))
        s.len--;
    return s;
}

/* Takes the next word off `rest`. It is empty when there is none. */
static inline slice slice_word(slice *rest)
{
    size_t start = 0;
    while (start < rest->len && is_blank(rest->at[start]))
        start++;
    size_t end = start;
    while (end < rest->len && ((unsigned char)rest->at[end] > ' ' || !is_blank(rest->at[end])))
        end++;
    const slice word = {rest->at + start, end - start};
    *rest = slice_from(*rest, end);
    return word;
}

/* Takes what precedes the first `separator` off `rest`, or all of it. The separator is dropped. */
static inline slice slice_until(slice *rest, char separator)
{
    const char *found = rest->len > 0 ? memchr(rest->at, separator, rest->len) : NULL;
    const slice part = {rest->at, found ? (size_t)(found - rest->at) : rest->len};
    *rest = slice_from(*rest, part.len + (found != NULL));
    return part;
}

/* Digits of base 10 or 16 and nothing else, few enough not to overflow. */
static inline bool slice_to_uint(slice s, unsigned base, uint64_t *value)
{
    *value = 0;
    for (size_t i = 0; i < s.len; i++) {
        const unsigned c = (unsigned char)s.at[i];
        const unsigned digit = c <= '9' ? c - '0' : (c | 0x20) >= 'a' ? (c | 0x20) - 'a' + 10 : 16;
        if (digit >= base)
            return false;
        *value = *value * base + digit;
    }
    return s.len > 0 && s.len <= (base == 16 ? 16U : 19U);
}

#endif
