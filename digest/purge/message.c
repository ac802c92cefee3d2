#include "digest/purge/message.h"

/* In the order in which they are sent. Release 0.2 ends after TEXT, and ignores what follows. */
enum {
    LOG_ID = 1 << 0,
    PREVIOUS = 1 << 1,
    SEQUENCE = 1 << 2,
    AGE = 1 << 3,
    KEY = 1 << 4,
    RESULT = 1 << 5,
    TEXT = 1 << 6,
    FLAGS = 1 << 7,
    EXTRA = 1 << 8,
    MOMENT = 1 << 9,
};

enum { MODE_MASK = 3, IS_ORDERED = 4, HAS_TIMES = 8, IS_LOST = 16 };

static const unsigned fields_of[CD_RELAY_TYPE_LIMIT] = {
    [CD_RELAY_OFFER] = LOG_ID | EXTRA,
    [CD_RELAY_FOLLOW] = PREVIOUS | SEQUENCE | EXTRA,
    [CD_RELAY_PURGE] = PREVIOUS | SEQUENCE | AGE | TEXT | FLAGS,
    [CD_RELAY_GAP] = PREVIOUS | SEQUENCE | AGE,
    [CD_RELAY_ACK] = SEQUENCE,
    [CD_RELAY_RESULT] = SEQUENCE | RESULT,
    [CD_RELAY_SAVED_LOG] = LOG_ID | PREVIOUS | SEQUENCE | MOMENT,
    [CD_RELAY_SAVED_PURGE] = SEQUENCE | TEXT | FLAGS | MOMENT,
    [CD_RELAY_SAVED_CURSOR] = LOG_ID | SEQUENCE,
    [CD_HOLDS_SAVED_PURGE] = SEQUENCE | TEXT | FLAGS | MOMENT,
    [CD_HOLDS_SAVED_KEY] = PREVIOUS | SEQUENCE | KEY | MOMENT,
    [CD_NODE_SAVED_CACHE] = LOG_ID | MOMENT,
};

static void put_flags(const cd_relay_message *message, cd_buf *body)
{
    const cd_soft_times *times = &message->purge.times;
    cd_buf_put_uint(body,
                    message->purge.mode | (message->ordered ? IS_ORDERED : 0U) |
                        (times->given ? HAS_TIMES : 0U) | (message->lost ? IS_LOST : 0U),
                    1);
    if (!times->given)
        return;
    cd_buf_put_uint(body, (uint32_t)times->ttl_s, 4);
    cd_buf_put_uint(body, (uint32_t)times->grace_s, 4);
    cd_buf_put_uint(body, (uint32_t)times->keep_s, 4);
}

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
    if (fields & KEY)
        cd_buf_put(body, message->key.bytes, CD_KEY_BYTES);
    if (fields & RESULT) {
        cd_buf_put_uint(body, message->result.outcome, 1);
        cd_buf_put_varint(body, message->result.removed + 1); /* CD_REMOVED_UNKNOWN wraps to 0 */
    }
    if (fields & TEXT) {
        cd_buf_put_uint(body, message->purge.kind, 1);
        cd_buf_put_varint(body, message->purge.text.len);
        if (message->purge.text.len > 0)
            cd_buf_put(body, message->purge.text.at, message->purge.text.len);
    }
    if (fields & FLAGS)
        put_flags(message, body);
    if (fields & EXTRA)
        cd_buf_put_varint(body, message->extra);
    if (fields & MOMENT) {
        cd_buf_put_uint(body, message->boot, sizeof message->boot);
        cd_buf_put_uint(body, message->moment, sizeof message->moment);
    }
}

static void take_flags(cd_span *body, cd_relay_message *message)
{
    const uint64_t flags = cd_span_uint(body, 1);
    message->purge.mode = (cd_purge_mode)(flags & MODE_MASK);
    message->ordered = flags & IS_ORDERED;
    message->lost = flags & IS_LOST;
    if (!(flags & HAS_TIMES))
        return;
    cd_soft_times *times = &message->purge.times;
    times->given = true;
    times->ttl_s = (int32_t)(uint32_t)cd_span_uint(body, 4);
    times->grace_s = (int32_t)(uint32_t)cd_span_uint(body, 4);
    times->keep_s = (int32_t)(uint32_t)cd_span_uint(body, 4);
}

/* Those that a message of release 0.2 lacks. */
static void take_later_fields(unsigned fields, cd_span *body, cd_relay_message *message)
{
    if (fields & FLAGS)
        take_flags(body, message);
    if (fields & EXTRA)
        message->extra = cd_span_varint(body);
    if (fields & MOMENT) {
        message->boot = (uint32_t)cd_span_uint(body, sizeof message->boot);
        message->moment = cd_span_uint(body, sizeof message->moment);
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
    const uint8_t *key = fields & KEY ? cd_span_take(&body, CD_KEY_BYTES) : NULL;
    if (key)
        memcpy(message->key.bytes, key, CD_KEY_BYTES);
    if (fields & RESULT) {
        const uint64_t outcome = cd_span_uint(&body, 1);
        message->result.outcome =
            outcome < CD_PURGE_OUTCOMES ? (cd_purge_outcome)outcome : CD_PURGE_FAILED;
        message->result.removed = cd_span_varint(&body) - 1;
    }
    if (fields & TEXT) {
        message->purge.kind = (cd_purge_kind)cd_span_uint(&body, 1);
        const size_t len = (size_t)cd_span_varint(&body);
        message->purge.text = slice_of_bytes(cd_span_take(&body, len), len);
    }
    if (body.len > 0)
        take_later_fields(fields, &body, message);
    return !body.failed && !(fields & TEXT && cd_purge_fault(&message->purge));
}

void cd_save_entry(cd_saver saver, const cd_relay_message *entry)
{
    if (!saver.save)
        return;
    cd_buf bytes = {0};
    cd_buf_put_uint(&bytes, entry->type, 1);
    cd_relay_encode(entry, &bytes);
    if (!bytes.failed)
        saver.save(saver.context, (cd_span){bytes.data, bytes.len, false});
    cd_buf_free(&bytes);
}

bool cd_read_entry(cd_span bytes, cd_relay_message *entry)
{
    const unsigned type = (unsigned)cd_span_uint(&bytes, 1);
    return type >= CD_RELAY_SAVED_LOG && cd_relay_decode(type, bytes, entry);
}
