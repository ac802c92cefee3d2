#include "digest/util/splitter.h"

#include "digest/core/assert.h"

split_result splitter_next(splitter *s, slice *piece, slice *line)
{
    if (s->delivered)
        cd_buf_clear(&s->partial);
    s->delivered = false;
    while (piece->len > 0) {
        const size_t before = piece->len;
        slice part = slice_until(piece, '\n');
        const bool ended = part.len < before;
        if (s->overlong) {
            s->overlong = !ended;
            continue;
        }
        CD_ASSERT(s->partial.len <= MAX_STREAM_LINE_BYTES);
        const size_t room = MAX_STREAM_LINE_BYTES - s->partial.len;
        bool too_long = part.len > room;
        if (s->partial.len > 0 || !ended) {
            cd_buf_put(&s->partial, part.at, too_long ? room : part.len);
            too_long |= s->partial.failed;
            part = (slice){s->partial.data ? (const char *)s->partial.data : "", s->partial.len};
        }
        if (ended || too_long) {
            s->delivered = true;
            s->overlong = !ended;
            *line = slice_trim(part);
            return too_long ? SPLIT_OVERLONG : SPLIT_LINE;
        }
    }
    return SPLIT_NEED_MORE;
}

void splitter_free(splitter *s)
{
    cd_buf_free(&s->partial);
    *s = (splitter){0};
}
