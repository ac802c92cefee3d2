#include "plugin/squid/escape.h"

void squid_unescape(slice text, cd_buf *out)
{
    uint8_t *to = cd_buf_extend(out, text.len);
    for (size_t i = 0; to && i < text.len; i++) {
        uint64_t byte;
        if (text.at[i] == '%' && i + 2 < text.len &&
            slice_to_uint((slice){text.at + i + 1, 2}, 16, &byte) && byte > ' ') {
            *to++ = (uint8_t)byte;
            out->len -= 2;
            i += 2;
        } else {
            *to++ = (uint8_t)text.at[i];
        }
    }
}
