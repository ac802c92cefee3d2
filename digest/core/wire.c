#include "digest/core/wire.h"

#include <endian.h>
#include <inttypes.h>
#include <string.h>
#include <zlib.h>

#include "digest/core/deflate.h"

/* A message's first byte. */
enum {
    TAG_HEARTBEAT = 0x01,
    TAG_PATCH = 0x02,
    TAG_DEFLATED_PATCH = 0x03,
    TAG_FULL = 'C',
    TAG_SHORT_PATCH = 0x80, /* and above: 1vvlllll */
};

enum {
    FLAG_DEFLATED = 1,
    FULL_HEADER_BYTES = 40,
    SHORT_VERSION_MASK = 3,
    LARGE_BODY_BYTES = 2 << 20,
};

static const uint8_t magic[] = {'C', 'A', 'B', 'D'};

/* The low `width_bytes` of the CRC-32 of `bytes`, continued from `seed`. */
static uint64_t check_of(uLong seed, const uint8_t *bytes, size_t len, size_t width_bytes)
{
    return crc32_z(seed, bytes, len) & ((UINT64_C(1) << 8 * width_bytes) - 1);
}

/* A patch's check covers the state that it applies to, without that state being sent. */
static uLong seed_of(const cd_stamp *base)
{
    const uint64_t fields[] = {htobe64(base->epoch), htobe64(base->version), htobe64(base->sum)};
    return crc32_z(0, (const uint8_t *)fields, sizeof fields);
}

static void put_check(cd_buf *out, uLong seed, size_t start, size_t width_bytes)
{
    if (!out->failed)
        cd_buf_put_uint(out, check_of(seed, out->data + start, out->len - start, width_bytes),
                        width_bytes);
}

size_t cd_wire_patch_framing_bytes(size_t body_bytes)
{
    if (body_bytes <= CD_WIRE_SHORT_PATCH_BYTES)
        return 3;
    size_t framing = 8;
    for (; body_bytes >= 0x80; body_bytes >>= 7)
        framing++;
    return framing;
}

/* Appends a body. A large one's memory is reused for the message, to avoid a second buffer. */
static void put_body(cd_buf *out, cd_buf *body)
{
    const size_t len = body->len;
    bool reuse = len >= LARGE_BODY_BYTES && !out->failed;
    if (reuse)
        reuse = cd_buf_extend(body, out->len) != NULL;
    if (!reuse) {
        cd_buf_put(out, body->data, len);
        return;
    }
    memmove(body->data + out->len, body->data, len);
    memcpy(body->data, out->data, out->len);
    cd_buf_free(out);
    *out = *body;
    *body = (cd_buf){0};
}

void cd_wire_put_full(cd_buf *out, uint8_t kind, const cd_stamp *stamp, uint32_t objects,
                      cd_buf *body)
{
    cd_buf deflated = {0};
    cd_buf *sent = cd_deflate(body, &deflated) ? &deflated : body;
    const size_t start = out->len;
    cd_buf_put(out, magic, sizeof magic);
    cd_buf_put_uint(out, CD_WIRE_FORMAT, 1);
    cd_buf_put_uint(out, kind, 1);
    cd_buf_put_uint(out, sent == body ? 0 : FLAG_DEFLATED, 2);
    cd_buf_put_uint(out, stamp->epoch, 8);
    cd_buf_put_uint(out, stamp->version, 8);
    cd_buf_put_uint(out, objects, 4);
    cd_buf_put_uint(out, body->len, 4);
    cd_buf_put_uint(out, sent->len, 4);
    put_check(out, 0, start, 4);
    put_body(out, sent);
    put_check(out, 0, start, 4);
    cd_buf_free(&deflated);
}

void cd_wire_put_patch(cd_buf *out, const cd_stamp *base, const cd_buf *body)
{
    const size_t start = out->len;
    if (body->len > 0 && body->len <= CD_WIRE_SHORT_PATCH_BYTES) {
        const uint64_t version = base->version & SHORT_VERSION_MASK;
        cd_buf_put_uint(out, TAG_SHORT_PATCH | version << 5 | (body->len - 1), 1);
        cd_buf_put(out, body->data, body->len);
        put_check(out, seed_of(base), start, 2);
        return;
    }
    cd_buf deflated = {0};
    const cd_buf *sent = cd_deflate(body, &deflated) ? &deflated : body;
    cd_buf_put_uint(out, sent == body ? TAG_PATCH : TAG_DEFLATED_PATCH, 1);
    cd_buf_put_uint(out, base->version, 1);
    cd_buf_put_varint(out, sent->len);
    if (sent != body)
        cd_buf_put_varint(out, body->len);
    put_check(out, 0, start, 1); /* or a damaged length would leave the reader waiting */
    cd_buf_put(out, sent->data, sent->len);
    put_check(out, seed_of(base), start, 4);
    cd_buf_free(&deflated);
}

void cd_wire_put_heartbeat(cd_buf *out, const cd_stamp *stamp)
{
    const size_t start = out->len;
    cd_buf_put_uint(out, TAG_HEARTBEAT, 1);
    cd_buf_put_uint(out, stamp->epoch, 4);
    cd_buf_put_uint(out, stamp->version, 4);
    cd_buf_put_uint(out, stamp->sum, 4);
    put_check(out, 0, start, 2);
}

static bool not_a_digest(uint8_t first, cd_error *err)
{
    return CD_FAIL(err, CD_CORRUPT, "not a cabdigest message: it starts with byte 0x%02x%s", first,
                   first == '<' ? ", like an HTML page" : "");
}

static bool size_frame(cd_frame *frame, uint64_t body_bytes, uint64_t inflated_bytes,
                       size_t max_bytes, cd_error *err)
{
    const uint64_t largest = body_bytes > inflated_bytes ? body_bytes : inflated_bytes;
    if (largest > max_bytes)
        return CD_FAIL(err, CD_TOO_LARGE,
                       "the digest is too large: it announces %" PRIu64
                       " bytes, and the limit is %zu",
                       largest, max_bytes);
    frame->inflated_bytes = (size_t)inflated_bytes;
    frame->len = frame->header_bytes + (size_t)body_bytes + frame->check_bytes;
    return true;
}

static bool peek_full(const uint8_t *bytes, size_t len, size_t max_bytes, cd_frame *frame,
                      cd_error *err)
{
    if (memcmp(bytes, magic, len < sizeof magic ? len : sizeof magic) != 0)
        return not_a_digest(bytes[0], err);
    cd_span in = {.data = bytes, .len = len};
    cd_span_take(&in, sizeof magic);
    const uint64_t format = cd_span_uint(&in, 1);
    if (!in.failed && format != CD_WIRE_FORMAT)
        return CD_FAIL(err, CD_UNSUPPORTED,
                       "the digest has format version %" PRIu64
                       ", and this release reads version %d; a newer one needs an upgrade",
                       format, CD_WIRE_FORMAT);
    *frame =
        (cd_frame){.type = CD_MESSAGE_FULL, .header_bytes = FULL_HEADER_BYTES, .check_bytes = 4};
    frame->kind = (uint8_t)cd_span_uint(&in, 1);
    const uint64_t flags = cd_span_uint(&in, 2);
    frame->stamp.epoch = cd_span_uint(&in, 8);
    frame->stamp.version = cd_span_uint(&in, 8);
    frame->objects = (uint32_t)cd_span_uint(&in, 4);
    const uint64_t plain_bytes = cd_span_uint(&in, 4);
    const uint64_t sent_bytes = cd_span_uint(&in, 4);
    const uint64_t check = cd_span_uint(&in, 4);
    if (in.failed)
        return true;
    if (check != check_of(0, bytes, FULL_HEADER_BYTES - 4, 4))
        return CD_FAIL(err, CD_CORRUPT, "corrupt digest: its header fails its checksum");
    if (flags > FLAG_DEFLATED)
        return CD_FAIL(err, CD_UNSUPPORTED,
                       "the digest has flags 0x%04" PRIx64 " of a newer release; upgrade this one",
                       flags);
    return size_frame(frame, sent_bytes, flags ? plain_bytes : 0, max_bytes, err);
}

static bool peek_long_patch(const uint8_t *bytes, size_t len, size_t max_bytes, cd_frame *frame,
                            cd_error *err)
{
    cd_span in = {.data = bytes + 1, .len = len - 1};
    *frame = (cd_frame){.type = CD_MESSAGE_PATCH, .check_bytes = 4, .version_mask = UINT8_MAX};
    frame->stamp.version = cd_span_uint(&in, 1);
    const uint64_t sent_bytes = cd_span_varint(&in);
    uint64_t inflated_bytes = 0;
    if (bytes[0] == TAG_DEFLATED_PATCH)
        inflated_bytes = cd_span_varint(&in);
    const uint64_t check = cd_span_uint(&in, 1);
    if (in.failed)
        return true;
    frame->header_bytes = len - in.len;
    if (check != check_of(0, bytes, frame->header_bytes - 1, 1))
        return CD_FAIL(err, CD_CORRUPT, "corrupt patch: its header fails its checksum");
    return size_frame(frame, sent_bytes, inflated_bytes, max_bytes, err);
}

static void peek_heartbeat(const uint8_t *bytes, size_t len, cd_frame *frame)
{
    cd_span in = {.data = bytes + 1, .len = len - 1};
    *frame = (cd_frame){.type = CD_MESSAGE_HEARTBEAT, .check_bytes = 2, .version_mask = UINT32_MAX};
    frame->stamp.epoch = cd_span_uint(&in, 4);
    frame->stamp.version = cd_span_uint(&in, 4);
    frame->stamp.sum = (uint32_t)cd_span_uint(&in, 4);
    frame->header_bytes = len - in.len;
    frame->len = in.failed ? 0 : CD_WIRE_HEARTBEAT_BYTES;
}

bool cd_wire_peek(const uint8_t *bytes, size_t len, size_t max_bytes, cd_frame *frame,
                  cd_error *err)
{
    frame->len = 0;
    if (len == 0)
        return true;
    if (bytes[0] >= TAG_SHORT_PATCH) {
        *frame = (cd_frame){.type = CD_MESSAGE_PATCH,
                            .header_bytes = 1,
                            .check_bytes = 2,
                            .stamp.version = bytes[0] >> 5 & SHORT_VERSION_MASK,
                            .version_mask = SHORT_VERSION_MASK};
        return size_frame(frame, (bytes[0] & 31U) + 1, 0, max_bytes, err);
    }
    switch (bytes[0]) {
    case TAG_FULL:
        return peek_full(bytes, len, max_bytes, frame, err);
    case TAG_PATCH:
    case TAG_DEFLATED_PATCH:
        return peek_long_patch(bytes, len, max_bytes, frame, err);
    case TAG_HEARTBEAT:
        peek_heartbeat(bytes, len, frame);
        return true;
    default:
        return not_a_digest(bytes[0], err);
    }
}

bool cd_wire_check_version(const cd_frame *frame, const cd_stamp *held, cd_error *err)
{
    if (frame->stamp.version == (held->version & frame->version_mask))
        return true;
    return CD_FAIL(err, CD_GAP, "a gap: the publisher's message does not follow version %" PRIu64,
                   held->version);
}

static bool check_heartbeat(const cd_frame *frame, const cd_stamp *held, cd_error *err)
{
    if (frame->stamp.epoch != (uint32_t)held->epoch)
        return CD_FAIL(err, CD_RESTARTED, "the publisher has restarted");
    if (!cd_wire_check_version(frame, held, err))
        return false;
    if (frame->stamp.sum != held->sum)
        return CD_FAIL(err, CD_DIVERGED, "the copy has diverged from version %" PRIu64,
                       held->version);
    return true;
}

void cd_wire_check_ahead(cd_running_check *check, const uint8_t *bytes, size_t len)
{
    check->value = (uint32_t)crc32_z(check->value, bytes + check->len, len - check->len);
    check->len = len;
}

bool cd_wire_open(const uint8_t *bytes, const cd_frame *frame, const cd_stamp *held,
                  cd_buf *scratch, cd_span *body, cd_error *err)
{
    const bool is_patch = frame->type == CD_MESSAGE_PATCH;
    if (is_patch && !cd_wire_check_version(frame, held, err))
        return false;

    const size_t checked_bytes = frame->len - frame->check_bytes;
    cd_span tail = {.data = bytes + checked_bytes, .len = frame->check_bytes};
    if (cd_span_uint(&tail, frame->check_bytes) !=
        check_of(is_patch ? seed_of(held) : frame->ahead.value, bytes + frame->ahead.len,
                 checked_bytes - frame->ahead.len, frame->check_bytes))
        return CD_FAIL(err, CD_CORRUPT, "%s",
                       is_patch ? "a patch fails its checksum: it is corrupt, or for another copy"
                                : "corrupt digest: it fails its checksum");
    if (frame->type == CD_MESSAGE_HEARTBEAT && !check_heartbeat(frame, held, err))
        return false;

    *body =
        (cd_span){.data = bytes + frame->header_bytes, .len = checked_bytes - frame->header_bytes};
    if (frame->inflated_bytes == 0)
        return true;
    if (!cd_inflate(*body, frame->inflated_bytes, scratch, err))
        return false;
    *body = (cd_span){.data = scratch->data, .len = scratch->len};
    return true;
}
