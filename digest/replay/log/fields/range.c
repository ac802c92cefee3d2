#include "digest/replay/log/fields/range.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

enum { MAX_OFFSET_DIGITS = 18 };

static bool take_offset(slice *rest, uint64_t *offset)
{
    size_t len = 0;
    for (*offset = 0; len < rest->len && len < MAX_OFFSET_DIGITS && is_digit(rest->at[len]); len++)
        *offset = 10 * *offset + (unsigned)(rest->at[len] - '0');
    *rest = slice_from(*rest, len);
    return len > 0;
}

/* Past "bytes=" or "bytes ", which a log may have percent-encoded. */
static slice skip_unit(slice text)
{
    if (!slice_starts(text, "bytes") || text.len < strlen("bytes=0-"))
        return text;
    text = slice_from(text, strlen("bytes"));
    return slice_from(text, text.at[0] == '%' ? 3 : 1);
}

byte_range range_parse(slice text)
{
    const slice spec = skip_unit(text);
    slice rest = spec;
    byte_range range = {0};
    const bool has_first = take_offset(&rest, &range.first);
    if (!slice_starts(rest, "-"))
        return (byte_range){0};
    rest = slice_from(rest, 1);
    const bool has_last = take_offset(&rest, &range.last);
    if (slice_starts(rest, ",") || (!has_first && has_last && rest.len == 0))
        return (byte_range){RANGE_UNPLACED, XXH3_64bits(spec.at, spec.len)};
    if (slice_starts(rest, "/")) {
        rest = slice_from(rest, 1 + slice_is(rest, "/*"));
        take_offset(&rest, &range.object_bytes);
    }
    if (!has_first || rest.len > 0 || (has_last && range.last < range.first))
        return (byte_range){0};
    range.kind = has_last ? RANGE_CLOSED : RANGE_OPEN;
    return range;
}

byte_range range_of_offsets(slice first, slice last)
{
    byte_range range = {0};
    if (!take_offset(&first, &range.first) || first.len > 0)
        return (byte_range){0};
    const bool has_last = take_offset(&last, &range.last);
    range.kind = has_last && range.last >= range.first ? RANGE_CLOSED : RANGE_OPEN;
    return range;
}

slice range_find(slice text)
{
    for (const char *at; (at = memmem(text.at, text.len, "bytes", strlen("bytes")));) {
        text = slice_from(text, (size_t)(at - text.at));
        size_t len = (size_t)(skip_unit(text).at - at);
        while (len < text.len && (is_digit(at[len]) || (at[len] && strchr("-,/*", at[len]))))
            len++;
        if (range_parse((slice){at, len}).kind != RANGE_NONE)
            return (slice){at, len};
        text = slice_from(text, 1);
    }
    return (slice){text.at, 0};
}
