#include "plugin/squid/digest/digest5.h"

#include <stdlib.h>

#include "digest/core/assert.h"

enum { FORMAT_VERSION = 5, OLDEST_VERSION = 3, HASHES = 4 };

/* Squid's own 5 bits give 9% false positives, and 8 give 2.4%. It counts bits in an int. */
enum { OUR_BITS_PER_OBJECT = 8, MIN_CAPACITY = 256, MAX_MASK_BYTES = INT32_MAX / 8 };

typedef struct digest5 {
    uint32_t objects;
    uint32_t mask_bytes;
    uint8_t mask[];
} digest5;

static uint32_t bit_of(const cd_key *key, unsigned hash, uint32_t mask_bytes)
{
    const uint32_t word = (uint32_t)(cd_key_half(key, hash / 2) >> (hash % 2 ? 0 : 32));
    return word % (mask_bytes * 8);
}

bool digest5_begin(cd_buf *out, size_t objects)
{
    const size_t capacity = objects < MIN_CAPACITY     ? MIN_CAPACITY
                            : objects < MAX_MASK_BYTES ? objects
                                                       : MAX_MASK_BYTES;
    const size_t mask_bytes = capacity * OUR_BITS_PER_OBJECT / 8;
    cd_buf_clear(out);
    cd_buf_put_uint(out, FORMAT_VERSION, 2);
    cd_buf_put_uint(out, OLDEST_VERSION, 2);
    cd_buf_put_uint(out, capacity, 4);
    cd_buf_put_uint(out, objects, 4);
    cd_buf_put_uint(out, 0, 4); /* deletions */
    cd_buf_put_uint(out, mask_bytes, 4);
    cd_buf_put_uint(out, OUR_BITS_PER_OBJECT, 1);
    cd_buf_put_uint(out, HASHES, 1);
    const size_t rest_bytes = DIGEST5_HEADER_BYTES - out->len + mask_bytes;
    uint8_t *rest = cd_buf_extend(out, rest_bytes);
    if (!rest)
        return false;
    memset(rest, 0, rest_bytes);
    return true;
}

void digest5_add(cd_buf *digest, const cd_key *key)
{
    CD_ASSERT(digest->len > DIGEST5_HEADER_BYTES);
    for (unsigned hash = 0; hash < HASHES; hash++) {
        const uint32_t bit = bit_of(key, hash, (uint32_t)(digest->len - DIGEST5_HEADER_BYTES));
        digest->data[DIGEST5_HEADER_BYTES + bit / 8] |= (uint8_t)(1U << bit % 8);
    }
}

static bool recognise(cd_span start)
{
    const uint64_t version = cd_span_uint(&start, 2);
    const uint64_t required = cd_span_uint(&start, 2);
    return version <= UINT8_MAX && required > 0 && required <= version;
}

static bool read_header(cd_span in, digest5 *out, cd_error *err)
{
    if (!recognise(in))
        return CD_FAIL(err, CD_CORRUPT, "it is not a Squid cache digest");
    if (in.len < DIGEST5_HEADER_BYTES)
        return CD_FAIL(err, CD_TRUNCATED, "the Squid digest ends inside its header");
    const size_t present_bytes = in.len - DIGEST5_HEADER_BYTES;
    const unsigned version = (unsigned)cd_span_uint(&in, 2);
    const unsigned required = (unsigned)cd_span_uint(&in, 2);
    const uint64_t capacity = cd_span_uint(&in, 4);
    out->objects = (uint32_t)cd_span_uint(&in, 4);
    cd_span_uint(&in, 4);
    out->mask_bytes = (uint32_t)cd_span_uint(&in, 4);
    const uint64_t bits_per_object = cd_span_uint(&in, 1);
    const unsigned hashes = (unsigned)cd_span_uint(&in, 1);
    if (required > FORMAT_VERSION || version < OLDEST_VERSION || hashes != HASHES)
        return CD_FAIL(err, CD_UNSUPPORTED,
                       "the Squid digest has version %u and %u hashes; only 5 and 4 are known",
                       version, hashes);
    if (out->mask_bytes == 0 || out->mask_bytes != (capacity * bits_per_object + 7) / 8)
        return CD_FAIL(err, CD_CORRUPT, "the Squid digest's size does not match its capacity");
    if (out->mask_bytes > MAX_MASK_BYTES)
        return CD_FAIL(err, CD_TOO_LARGE, "the Squid digest is past Squid's own limit of 256 MiB");
    if (present_bytes != out->mask_bytes)
        return CD_FAIL(err, present_bytes < out->mask_bytes ? CD_TRUNCATED : CD_CORRUPT,
                       "the Squid digest has %zu bytes of mask, where its header says %u",
                       present_bytes, out->mask_bytes);
    return true;
}

static void *decode(cd_span whole, cd_error *err)
{
    digest5 header;
    if (!read_header(whole, &header, err))
        return NULL;
    digest5 *digest = malloc(sizeof header + header.mask_bytes);
    if (!digest) {
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    *digest = header;
    memcpy(digest->mask, whole.data + DIGEST5_HEADER_BYTES, header.mask_bytes);
    return digest;
}

static bool test(const void *opaque, const cd_key *key)
{
    const digest5 *digest = opaque;
    for (unsigned hash = 0; hash < HASHES; hash++) {
        const uint32_t bit = bit_of(key, hash, digest->mask_bytes);
        if (!(digest->mask[bit / 8] >> bit % 8 & 1))
            return false;
    }
    return true;
}

static cd_tuning shape(const void *opaque, uint64_t *objects)
{
    const digest5 *digest = opaque;
    *objects = digest->objects;
    return (cd_tuning){.size_bits = (uint64_t)digest->mask_bytes * 8, .hashes = HASHES};
}

const foreign_format digest5_format = {
    .name = "squid",
    .title = "Squid cache digest, version 5",
    .path = DIGEST5_PATH,
    .recognise = recognise,
    .decode = decode,
    .destroy = free,
    .test = test,
    .shape = shape,
};
