#include "plugin/squid/log/escape.h"

static void append_decoded(slice text, unsigned lowest_byte, cd_buf *out)
{
    uint8_t *to = cd_buf_extend(out, text.len);
    for (size_t i = 0; to && i < text.len; i++) {
        uint64_t byte = 0;
        bool is_escape = text.at[i] == '%' && i + 2 < text.len;
        if (is_escape)
            is_escape = slice_to_uint((slice){text.at + i + 1, 2}, 16, &byte);
        if (is_escape && byte >= lowest_byte) {
            *to++ = (uint8_t)byte;
            out->len -= 2;
            i += 2;
        } else {
            *to++ = (uint8_t)text.at[i];
        }
    }
}

void squid_unescape(slice text, cd_buf *out)
{
    append_decoded(text, '!', out);
}

slice squid_decode(slice text, cd_buf *room)
{
    if (!slice_has(text, "%"))
        return text;
    cd_buf_clear(room);
    squid_unescape(text, room);
    return room->failed ? slice_of("") : (slice){(const char *)room->data, room->len};
}

slice squid_decode_header(slice text, cd_buf *room)
{
    cd_buf_clear(room);
    append_decoded(text, ' ', room);
    return room->len == 0 ? slice_of("") : (slice){(const char *)room->data, room->len};
}
