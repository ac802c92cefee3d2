#include "digest/lease/message.h"

/* In the order in which they are sent. */
enum {
    TAG = 1 << 0,
    SHORT_KEY = 1 << 1,
    KEY = 1 << 2,
    HOLDER = 1 << 3,
    GENERATION = 1 << 4,
    TIME = 1 << 5,
    PURGE_TAG = 1 << 6,
    FLAGS = 1 << 7,
    VARIANTS = 1 << 8,
};

static const unsigned fields_of[CD_LEASE_MESSAGE_TYPES] = {
    [CD_LEASE_CLAIM] = TAG | SHORT_KEY,
    [CD_LEASE_RECLAIM] = TAG | SHORT_KEY | GENERATION,
    [CD_LEASE_RENEW] = SHORT_KEY | TIME,
    [CD_LEASE_CONFIRM] = TAG | KEY | FLAGS,
    [CD_LEASE_QUERY] = TAG | SHORT_KEY | FLAGS,
    [CD_LEASE_PING] = TAG,
    [CD_LEASE_GRANT] = TAG,
    [CD_LEASE_REFER] = TAG | HOLDER | GENERATION,
    [CD_LEASE_WAIT] = TAG,
    [CD_LEASE_HAVE] = TAG | TIME | PURGE_TAG | VARIANTS,
    [CD_LEASE_LACK] = TAG | FLAGS,
    [CD_LEASE_UNCACHEABLE] = TAG,
    [CD_LEASE_PONG] = TAG,
    [CD_LEASE_EXPIRED] = TAG,
    [CD_LEASE_STALE] = TAG | TIME | PURGE_TAG,
};

void cd_lease_encode(const cd_lease_message *message, cd_buf *body)
{
    const unsigned fields = fields_of[message->type];
    if (fields & TAG)
        cd_buf_put_uint(body, message->tag, sizeof message->tag);
    if (fields & SHORT_KEY)
        cd_buf_put_uint(body, message->short_key, sizeof message->short_key);
    if (fields & KEY)
        cd_buf_put(body, message->key.bytes, CD_KEY_BYTES);
    if (fields & HOLDER)
        cd_buf_put_uint(body, message->holder, sizeof message->holder);
    if (fields & GENERATION)
        cd_buf_put_uint(body, message->generation, sizeof message->generation);
    if (fields & TIME)
        cd_buf_put_varint(body, message->time_ms + 1); /* CD_AGE_UNKNOWN wraps to 0 */
    const bool has_variants = fields & VARIANTS && message->variants != 0;
    if (fields & PURGE_TAG && (message->purge_tag != 0 || has_variants))
        cd_buf_put_uint(body, message->purge_tag, sizeof message->purge_tag);
    if (fields & FLAGS && message->flags != 0)
        cd_buf_put_uint(body, message->flags, sizeof message->flags);
    if (has_variants)
        cd_buf_put_uint(body, message->variants, sizeof message->variants);
}

bool cd_lease_decode(unsigned type, cd_span body, cd_lease_message *message)
{
    if (type >= CD_LEASE_MESSAGE_TYPES)
        return false;
    const unsigned fields = fields_of[type];
    *message = (cd_lease_message){.type = (cd_lease_type)type};
    if (fields & TAG)
        message->tag = (uint16_t)cd_span_uint(&body, sizeof message->tag);
    if (fields & SHORT_KEY)
        message->short_key = cd_span_uint(&body, sizeof message->short_key);
    if (fields & KEY) {
        const uint8_t *key = cd_span_take(&body, CD_KEY_BYTES);
        if (key)
            memcpy(message->key.bytes, key, CD_KEY_BYTES);
    }
    if (fields & HOLDER)
        message->holder = (uint32_t)cd_span_uint(&body, sizeof message->holder);
    if (fields & GENERATION)
        message->generation = (uint8_t)cd_span_uint(&body, sizeof message->generation);
    if (fields & TIME)
        message->time_ms = cd_span_varint(&body) - 1;
    if (fields & PURGE_TAG && body.len >= sizeof message->purge_tag)
        message->purge_tag = (uint32_t)cd_span_uint(&body, sizeof message->purge_tag);
    if (fields & FLAGS && body.len >= sizeof message->flags)
        message->flags = (uint8_t)cd_span_uint(&body, sizeof message->flags);
    if (fields & VARIANTS && body.len >= sizeof message->variants)
        message->variants = cd_span_uint(&body, sizeof message->variants);
    return !body.failed;
}
