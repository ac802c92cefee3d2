#include "digest/purge/message.h"

/* In the order in which they are sent. */
enum {
    LOG_ID = 1 << 0,
    PREVIOUS = 1 << 1,
    SEQUENCE = 1 << 2,
    AGE = 1 << 3,
    KIND_AND_TEXT = 1 << 4,
};

static const unsigned fields_of[CD_RELAY_TYPE_LIMIT] = {
    [CD_RELAY_OFFER] = LOG_ID,
    [CD_RELAY_FOLLOW] = PREVIOUS | SEQUENCE,
    [CD_RELAY_PURGE] = PREVIOUS | SEQUENCE | AGE | KIND_AND_TEXT,
    [CD_RELAY_GAP] = PREVIOUS | SEQUENCE | AGE,
    [CD_RELAY_ACK] = SEQUENCE,
    [CD_RELAY_SAVED_LOG] = LOG_ID | PREVIOUS | SEQUENCE,
    [CD_RELAY_SAVED_PURGE] = SEQUENCE | KIND_AND_TEXT,
    [CD_RELAY_SAVED_CURSOR] = LOG_ID | SEQUENCE,
};

void cd_relay_encode(const cd_relay_message *message, cd_buf *body)
{
    const unsigned fields = fields_of[message->type];
    if (fields & LOG_ID)
        cd_buf_put_uint(body, message->log_id, sizeof message->log_id);
    if (fields & PREVIOUS)
        cd_buf_put_varint(body, message->previous);
    if (fields & SEQUENCE)
        cd_buf_put_varint(body, message->sequence);
    if (fields & AGE)
        cd_buf_put_varint(body, message->age_ms);
    if (fields & KIND_AND_TEXT) {
        cd_buf_put_uint(body, message->kind, 1);
        cd_buf_put_varint(body, message->text.len);
        cd_buf_put(body, message->text.at, message->text.len);
    }
}

bool cd_relay_decode(unsigned type, cd_span body, cd_relay_message *message)
{
    const unsigned fields = type < CD_RELAY_TYPE_LIMIT ? fields_of[type] : 0;
    if (fields == 0)
        return false;
    *message = (cd_relay_message){.type = (cd_relay_type)type};
    if (fields & LOG_ID)
        message->log_id = cd_span_uint(&body, sizeof message->log_id);
    if (fields & PREVIOUS)
        message->previous = cd_span_varint(&body);
    if (fields & SEQUENCE)
        message->sequence = cd_span_varint(&body);
    if (fields & AGE)
        message->age_ms = cd_span_varint(&body);
    if (!(fields & KIND_AND_TEXT))
        return !body.failed;
    message->kind = (cd_purge_kind)cd_span_uint(&body, 1);
    const size_t len = (size_t)cd_span_varint(&body);
    message->text = slice_of_bytes(cd_span_take(&body, len), len);
    return !body.failed && cd_purge_check(message->kind, message->text, NULL);
}

bool cd_purge_check(cd_purge_kind kind, slice text, cd_error *err)
{
    if (kind != CD_PURGE_URL && kind != CD_PURGE_BAN)
        return CD_FAIL(err, CD_UNSUPPORTED, "only URLs and bans go to siblings");
    const char *what = kind == CD_PURGE_URL ? "URL" : "ban";
    if (text.len == 0)
        return CD_FAIL(err, CD_INVALID, "the %s is missing", what);
    if (text.len > CD_PURGE_MAX_TEXT_BYTES)
        return CD_FAIL(err, CD_TOO_LARGE, "the %s has %zu bytes, and siblings take at most %d",
                       what, text.len, CD_PURGE_MAX_TEXT_BYTES);
    for (size_t i = 0; i < text.len; i++) {
        if ((unsigned char)text.at[i] < ' ' || text.at[i] == 0x7f)
            return CD_FAIL(err, CD_INVALID, "the %s has a control character", what);
        if (text.at[i] == ' ' && kind == CD_PURGE_URL)
            return CD_FAIL(err, CD_INVALID, "the URL has a space; write it as %%20");
    }
    return true;
}
