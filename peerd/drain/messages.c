#include "peerd/drain/messages.h"

#include <sys/param.h>

#include "peerd/mesh/channel_format.h"

const char *take_result_name(take_result result)
{
    static const char *const names[TAKE_RESULTS] = {"stored", "held", "full",
                                                    "failed", "gone", "nobody"};
    return names[result];
}

bool is_descriptor(slice text)
{
    for (size_t i = 0; i < text.len; i++)
        if ((unsigned char)text.at[i] <= ' ')
            return false;
    return text.len > 0 && text.len <= MAX_DESCRIPTOR_BYTES;
}

void take_encode(const take_request *request, cd_buf *body)
{
    cd_buf_put_varint(body, request->number);
    cd_buf_put(body, request->key.bytes, CD_KEY_BYTES);
    cd_buf_put_uint(body, request->has_variants, 1);
    cd_buf_put_varint(body, request->uses);
    channel_put_text(body, request->descriptor);
    channel_put_text(body, request->url);
}

bool take_decode(cd_span body, take_request *request)
{
    request->number = cd_span_varint(&body);
    const uint8_t *key = cd_span_take(&body, CD_KEY_BYTES);
    request->has_variants = cd_span_uint(&body, 1) & 1;
    const uint64_t uses = cd_span_varint(&body);
    request->uses = (unsigned)MIN(uses, UINT16_MAX);
    request->descriptor = channel_take_text(&body);
    request->url = channel_take_text(&body);
    if (body.failed)
        return false;
    memcpy(request->key.bytes, key, CD_KEY_BYTES);
    return is_descriptor(request->descriptor);
}

void taken_encode(const take_reply *reply, cd_buf *body)
{
    cd_buf_put_varint(body, reply->number);
    cd_buf_put_uint(body, reply->result, 1);
    cd_buf_put_varint(body, reply->objects);
}

bool taken_decode(cd_span body, take_reply *reply)
{
    reply->number = cd_span_varint(&body);
    const uint64_t result = cd_span_uint(&body, 1);
    reply->result = result <= TAKE_GONE ? (take_result)result : TAKE_FAILED;
    reply->objects = cd_span_varint(&body);
    return !body.failed;
}
