#include "peerd/mesh/channel_format.h"

enum { ID_BYTES = 8 };

void channel_put_message(cd_buf *out, uint8_t type, const void *body, size_t len)
{
    cd_buf_put_uint(out, type, 1);
    cd_buf_put_varint(out, len);
    if (len > 0)
        cd_buf_put(out, body, len);
}

void channel_put_hello(cd_buf *out, const channel_hello *hello, const char *name)
{
    cd_buf body = {0};
    cd_buf_put_uint(&body, hello->id, ID_BYTES);
    cd_buf_put_varint(&body, hello->features);
    cd_buf_put_varint(&body, strlen(name));
    cd_buf_put(&body, name, strlen(name));
    out->failed |= body.failed;
    channel_put_message(out, CHANNEL_HELLO, body.data, body.len);
    cd_buf_free(&body);
}

/* The name is for people who read a stream. What follows it is left to later releases. */
bool channel_parse_hello(cd_span body, channel_hello *hello, cd_error *err)
{
    hello->id = cd_span_uint(&body, ID_BYTES);
    hello->features = cd_span_varint(&body);
    if (body.failed || hello->id == 0)
        return CD_FAIL(err, CD_CORRUPT, "its hello is malformed");
    return true;
}

static bool take_preamble(channel_parser *p, cd_span *bytes, cd_error *err)
{
    for (; p->preamble_bytes < CHANNEL_PREAMBLE_BYTES && bytes->len > 0; p->preamble_bytes++) {
        const unsigned byte = (unsigned)cd_span_uint(bytes, 1);
        if (byte == (unsigned)CHANNEL_PREAMBLE[p->preamble_bytes])
            continue;
        if (p->preamble_bytes == CHANNEL_PREAMBLE_BYTES - 1)
            return CD_FAIL(err, CD_UNSUPPORTED, "its channel has format %u; upgrade this node",
                           byte);
        return CD_FAIL(err, CD_CORRUPT, "what it sends is not a channel");
    }
    return true;
}

/* Leaves an incomplete message in `bytes`. */
static bool take_messages(cd_span *bytes, channel_message_handler *handle, void *context,
                          cd_error *err)
{
    while (bytes->len > 0) {
        const size_t header_limit =
            bytes->len < CHANNEL_MAX_HEADER_BYTES ? bytes->len : CHANNEL_MAX_HEADER_BYTES;
        cd_span header = {bytes->data, header_limit};
        const uint8_t type = (uint8_t)cd_span_uint(&header, 1);
        const uint64_t len = cd_span_varint(&header);
        if (header.failed && header_limit < CHANNEL_MAX_HEADER_BYTES)
            return true;
        if (header.failed || len > CHANNEL_MAX_BODY_BYTES)
            return CD_FAIL(err, CD_TOO_LARGE, "a message is longer than %d bytes",
                           CHANNEL_MAX_BODY_BYTES);
        const size_t header_bytes = header_limit - header.len;
        if (bytes->len - header_bytes < len)
            return true;
        const uint8_t *message = cd_span_take(bytes, header_bytes + (size_t)len);
        if (!handle(context, type, (cd_span){message + header_bytes, (size_t)len}, err))
            return false;
    }
    return true;
}

bool channel_parse(channel_parser *p, cd_span bytes, channel_message_handler *handle, void *context,
                   cd_error *err)
{
    if (!take_preamble(p, &bytes, err))
        return false;
    if (bytes.len == 0)
        return true;
    cd_buf_put(&p->partial, bytes.data, bytes.len);
    if (p->partial.failed)
        return CD_FAIL_MEMORY(err);
    cd_span rest = {p->partial.data, p->partial.len};
    if (!take_messages(&rest, handle, context, err))
        return false;
    cd_buf_consume(&p->partial, p->partial.len - rest.len);
    return true;
}

void channel_parser_reset(channel_parser *p)
{
    cd_buf_free(&p->partial);
    *p = (channel_parser){0};
}
