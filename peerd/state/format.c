#include "peerd/state/format.h"

#include <endian.h>
#include <errno.h>
#include <inttypes.h>
#include <zlib.h>

enum {
    FORMAT_VERSION = 1,
    BLOCK_HEADER_BYTES = 8,
    FULL_BLOCK_BYTES = 1 << 16,
    MAX_BLOCK_BYTES = 16 << 20,
};

static const uint8_t magic[] = {'C', 'A', 'B', 'S'};

void state_put_header(cd_buf *out, uint64_t sealed_bytes)
{
    const size_t start = out->len;
    cd_buf_put(out, magic, sizeof magic);
    cd_buf_put_uint(out, FORMAT_VERSION, 4);
    cd_buf_put_uint(out, sealed_bytes, 8);
    if (!out->failed)
        cd_buf_put_uint(out, crc32_z(0, out->data + start, out->len - start), 4);
}

void state_close_block(state_blocks *out)
{
    if (out->open_len > 0 && !out->bytes.failed) {
        uint8_t *block = out->bytes.data + out->bytes.len - out->open_len;
        const size_t len = out->open_len - BLOCK_HEADER_BYTES;
        const uint32_t header[] = {htobe32((uint32_t)len),
                                   htobe32((uint32_t)crc32_z(0, block + BLOCK_HEADER_BYTES, len))};
        memcpy(block, header, sizeof header);
    }
    out->open_len = 0;
}

/* Room for a record, with its type filled in, or NULL. */
static uint8_t *start_record(state_blocks *out, state_record_type type, size_t len)
{
    if (out->open_len >= FULL_BLOCK_BYTES)
        state_close_block(out);
    const size_t header_len = out->open_len == 0 ? BLOCK_HEADER_BYTES : 0;
    uint8_t *to = cd_buf_extend(&out->bytes, header_len + 1 + len);
    if (!to)
        return NULL;
    out->open_len += header_len + 1 + len;
    to[header_len] = (uint8_t)type;
    return to + header_len + 1;
}

void state_put_key(state_blocks *out, state_record_type type, const cd_key *key, uint32_t time)
{
    const uint32_t stamp = htobe32(time);
    const size_t stamp_len = type == STATE_REMOVE ? 0 : sizeof stamp;
    uint8_t *to = start_record(out, type, sizeof *key + stamp_len);
    if (to) {
        memcpy(to, key, sizeof *key);
        memcpy(to + sizeof *key, &stamp, stamp_len);
    }
}

static void put_bytes(state_blocks *out, state_record_type type, const uint8_t *bytes, size_t count)
{
    const uint32_t len = htobe32((uint32_t)count);
    uint8_t *to = start_record(out, type, sizeof len + count);
    if (to) {
        memcpy(to, &len, sizeof len);
        memcpy(to + sizeof len, bytes, count);
    }
}

void state_put_controller(state_blocks *out, const cd_buf *saved)
{
    put_bytes(out, STATE_CONTROLLER, saved->data, saved->len);
}

void state_put_relay(state_blocks *out, cd_span entry)
{
    put_bytes(out, STATE_RELAY, entry.data, entry.len);
}

static bool read_header(FILE *file, uint64_t *sealed_bytes, cd_error *err)
{
    uint8_t bytes[STATE_HEADER_BYTES];
    cd_span in = {bytes, fread(bytes, 1, sizeof bytes, file)};
    const uint8_t *start = cd_span_take(&in, sizeof magic);
    const uint64_t version = cd_span_uint(&in, 4);
    *sealed_bytes = cd_span_uint(&in, 8);
    const uint64_t check = cd_span_uint(&in, 4);
    if (in.failed || memcmp(start, magic, sizeof magic) != 0 ||
        check != crc32_z(0, bytes, sizeof bytes - 4))
        return CD_FAIL(err, CD_CORRUPT, "its header is damaged");
    if (version != FORMAT_VERSION)
        return CD_FAIL(err, CD_UNSUPPORTED,
                       "it has format version %" PRIu64 ", and this release reads version %d",
                       version, FORMAT_VERSION);
    return true;
}

static bool visit_records(cd_span in, const state_visitor *visit)
{
    while (in.len > 0 && !in.failed) {
        const uint64_t type = cd_span_uint(&in, 1);
        if (type < STATE_ADD || type > STATE_RELAY)
            return false;
        const size_t len = type >= STATE_CONTROLLER ? (size_t)cd_span_uint(&in, 4) : sizeof(cd_key);
        const uint8_t *bytes = cd_span_take(&in, len);
        const uint64_t time = cd_span_uint(&in, type == STATE_ADD || type == STATE_PURGE ? 4 : 0);
        if (!visit || in.failed)
            continue;
        if (type == STATE_CONTROLLER)
            visit->controller(visit->context, (cd_span){bytes, len});
        else if (type == STATE_RELAY)
            visit->relay(visit->context, (cd_span){bytes, len});
        else
            visit->key(visit->context, (state_record_type)type, (const cd_key *)bytes,
                       (uint32_t)time);
    }
    return !in.failed;
}

/* CD_OK for a good block, and CD_TRUNCATED at the end of the file, even in the middle of a block.
 */
static cd_code read_block(FILE *file, cd_buf *block)
{
    uint8_t header[BLOCK_HEADER_BYTES];
    cd_span in = {header, fread(header, 1, sizeof header, file)};
    const size_t len = (size_t)cd_span_uint(&in, 4);
    const uint64_t check = cd_span_uint(&in, 4);
    if (in.failed)
        return CD_TRUNCATED;
    if (len == 0 || len > MAX_BLOCK_BYTES)
        return CD_CORRUPT;
    cd_buf_clear(block);
    if (!cd_buf_extend(block, len))
        return CD_NO_MEMORY;
    if (fread(block->data, 1, len, file) != len)
        return CD_TRUNCATED;
    return check == crc32_z(0, block->data, len) && visit_records((cd_span){block->data, len}, NULL)
               ? CD_OK
               : CD_CORRUPT;
}

bool state_read(FILE *file, const state_visitor *visit, uint64_t *usable_bytes, cd_error *err)
{
    uint64_t sealed_bytes;
    *usable_bytes = 0;
    rewind(file);
    if (!read_header(file, &sealed_bytes, err))
        return false;
    uint64_t offset = STATE_HEADER_BYTES;
    cd_buf block = {0};
    cd_code code;
    for (; (code = read_block(file, &block)) == CD_OK; offset += BLOCK_HEADER_BYTES + block.len)
        if (visit)
            visit_records((cd_span){block.data, block.len}, visit);
    cd_buf_free(&block);

    if (offset >= sealed_bytes)
        *usable_bytes = offset;
    if (code == CD_NO_MEMORY)
        return CD_FAIL_MEMORY(err);
    if (ferror(file))
        return CD_FAIL(err, CD_IO, "cannot read it: %s", strerror(errno));
    if (code == CD_TRUNCATED && offset >= sealed_bytes)
        return true;
    return CD_FAIL(err, code, "it is %s at byte %" PRIu64,
                   code == CD_TRUNCATED ? "truncated" : "damaged", offset);
}
