#include "peerd/mesh/channel_format.h"

#include <stdlib.h>
#include <sys/param.h>

#include "peerd/config/sibling_spec.h"

enum { ID_BYTES = 8 };

void channel_put_message(cd_buf *out, uint8_t type, const void *body, size_t len)
{
    cd_buf_put_uint(out, type, 1);
    cd_buf_put_varint(out, len);
    if (len > 0)
        cd_buf_put(out, body, len);
}

void channel_put_text(cd_buf *out, slice text)
{
    cd_buf_put_varint(out, text.len);
    cd_buf_put(out, text.at, text.len);
}

void channel_put_hello(cd_buf *out, const channel_hello *hello)
{
    json_t *object = profile_to_json(&hello->profile);
    char *profile = json_dumps(object, JSON_COMPACT);
    cd_buf body = {.failed = !profile};
    cd_buf_put_uint(&body, hello->id, ID_BYTES);
    cd_buf_put_varint(&body, hello->features);
    channel_put_text(&body, slice_of(hello->profile.name));
    if (hello->clock_ms != 0) {
        cd_buf_put_varint(&body, hello->clock_ms);
        channel_put_text(&body, slice_of(profile ? profile : ""));
    }
    out->failed |= body.failed;
    channel_put_message(out, CHANNEL_HELLO, body.data, body.len);
    cd_buf_free(&body);
    free(profile);
    json_decref(object);
}

slice channel_take_text(cd_span *body)
{
    const uint64_t len = cd_span_varint(body);
    const uint8_t *text = cd_span_take(body, (size_t)MIN(len, CHANNEL_MAX_BODY_BYTES));
    return text ? slice_of_bytes(text, (size_t)len) : slice_of("");
}

/* Older releases end it after the name. What follows the profile is left to later ones. */
bool channel_parse_hello(cd_span body, channel_hello *hello, cd_error *err)
{
    *hello = (channel_hello){cd_span_uint(&body, ID_BYTES)};
    hello->features = cd_span_varint(&body);
    if (body.failed || hello->id == 0)
        return CD_FAIL(err, CD_CORRUPT, "its hello is malformed");
    name_parse(channel_take_text(&body), hello->profile.name, NULL);
    const uint64_t clock_ms = cd_span_varint(&body);
    const slice text = channel_take_text(&body);
    json_t *profile = json_loadb(text.at, text.len, 0, NULL);
    profile_from_json(profile, &hello->profile);
    hello->clock_ms = profile ? clock_ms : 0;
    json_decref(profile);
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
