#include "cabdigest/buf.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { KEPT_BYTES = 1 << 20, SPARE_BYTES = 64 };

void cd_buf_free(cd_buf *buf)
{
    free(buf->data);
    *buf = (cd_buf){0};
}

void cd_buf_clear(cd_buf *buf)
{
    if (buf->cap > KEPT_BYTES)
        cd_buf_free(buf);
    buf->len = 0;
    buf->failed = false;
}

bool cd_buf_reserve(cd_buf *buf, size_t len)
{
    if (buf->failed || len < buf->cap - buf->len)
        return !buf->failed;
    const size_t cap = buf->len + buf->len / 2 + len + SPARE_BYTES;
    uint8_t *data = NULL;
    if (len < SIZE_MAX / 4)
        data = realloc(buf->data, cap);
    if (!data) {
        buf->failed = true;
        return false;
    }
    buf->data = data;
    buf->cap = cap;
    return true;
}

void cd_buf_consume(cd_buf *buf, size_t len)
{
    buf->len -= len;
    if (len > 0 && buf->len > 0)
        memmove(buf->data, buf->data + len, buf->len);
}

void cd_buf_put(cd_buf *buf, const void *bytes, size_t len)
{
    uint8_t *to = cd_buf_extend(buf, len);
    if (to && len > 0)
        memcpy(to, bytes, len);
}

void cd_buf_put_varint(cd_buf *buf, uint64_t value)
{
    for (; value >= 0x80; value >>= 7)
        cd_buf_put_uint(buf, value | 0x80, 1);
    cd_buf_put_uint(buf, value, 1);
}

void cd_buf_puts(cd_buf *buf, const char *text)
{
    cd_buf_put(buf, text, strlen(text) + 1);
    if (!buf->failed)
        buf->len--;
}

void cd_buf_printf(cd_buf *buf, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    const int len = vsnprintf(NULL, 0, format, args);
    va_end(args);
    buf->failed |= len < 0;
    char *to = (char *)cd_buf_extend(buf, (size_t)len + 1);
    if (!to)
        return;
    va_start(args, format);
    vsnprintf(to, (size_t)len + 1, format, args);
    va_end(args);
    buf->len--;
}

const uint8_t *cd_span_take(cd_span *span, size_t len)
{
    if (span->failed || len > span->len) {
        span->failed = true;
        return NULL;
    }
    const uint8_t *start = span->data;
    span->data += len;
    span->len -= len;
    return start;
}

uint64_t cd_span_uint(cd_span *span, size_t width_bytes)
{
    const uint8_t *from = cd_span_take(span, width_bytes);
    uint64_t value = 0;
    for (size_t i = 0; from && i < width_bytes; i++)
        value = value << 8 | from[i];
    return value;
}

uint64_t cd_span_varint(cd_span *span)
{
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
        const uint64_t byte = cd_span_uint(span, 1);
        value |= (byte & 0x7f) << shift;
        if (byte < 0x80)
            break;
    }
    return value;
}
