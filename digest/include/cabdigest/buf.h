/*
 * Writing and reading bytes. Integers are big-endian; a varint is LEB128.
 *
 * Failure is sticky on both sides, so a run of calls needs one check at its end.
 */
#ifndef CABDIGEST_BUF_H
#define CABDIGEST_BUF_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* A growable buffer that owns `data`. All zeros is an empty one. */
typedef struct cd_buf {
    uint8_t *data;
    size_t len;
    size_t cap;
    bool failed; /* memory ran out; later writes do nothing */
} cd_buf;

void cd_buf_free(cd_buf *buf);
/* Empties the buffer and forgets a failure. Only a large allocation is given back. */
void cd_buf_clear(cd_buf *buf);
/* Makes room for `len` more bytes. */
bool cd_buf_reserve(cd_buf *buf, size_t len);
/* Removes the first `len` bytes. */
void cd_buf_consume(cd_buf *buf, size_t len);

/* Appends `len` uninitialised bytes and returns them, or NULL. */
static inline uint8_t *cd_buf_extend(cd_buf *buf, size_t len)
{
    if (buf->failed || len >= buf->cap - buf->len) {
        if (!cd_buf_reserve(buf, len))
            return NULL;
    }
    buf->len += len;
    return buf->data + buf->len - len;
}

static inline void cd_buf_put_uint(cd_buf *buf, uint64_t value, size_t width_bytes)
{
    uint8_t *to = cd_buf_extend(buf, width_bytes);
    for (size_t i = width_bytes; to && i-- > 0; value >>= 8)
        to[i] = (uint8_t)value;
}

void cd_buf_put(cd_buf *buf, const void *bytes, size_t len);
void cd_buf_put_varint(cd_buf *buf, uint64_t value);
/* Both leave a NUL after the text, outside `len`. */
void cd_buf_puts(cd_buf *buf, const char *text);
void cd_buf_printf(cd_buf *buf, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* A cursor over borrowed bytes. */
typedef struct cd_span {
    const uint8_t *data;
    size_t len;
    bool failed; /* a read passed the end; later reads give 0 or NULL */
} cd_span;

const uint8_t *cd_span_take(cd_span *span, size_t len);
uint64_t cd_span_uint(cd_span *span, size_t width_bytes);
/* Reads at most ten bytes. */
uint64_t cd_span_varint(cd_span *span);

#endif
