/* A Bloom filter as a replica's copy. */
#include <stdlib.h>

#include "digest/cab/bloom.h"
#include "digest/core/kind.h"

static void destroy(void *copy)
{
    if (copy)
        cd_bloom_free(copy);
    free(copy);
}

static bool decode_more(cd_decoding *d, cd_span start, size_t body_bytes, cd_error *err)
{
    if (!d->copy && !(d->copy = calloc(1, sizeof(cd_bloom))))
        return CD_FAIL_MEMORY(err);
    return cd_bloom_decode(d->copy, &d->parts, start, body_bytes, err);
}

static void *decode(cd_span body, cd_error *err)
{
    cd_decoding d = {0};
    if (decode_more(&d, body, body.len, err))
        return d.copy;
    destroy(d.copy);
    return NULL;
}

static bool patch(void *copy, cd_span body, cd_error *err)
{
    return cd_bloom_patch(copy, body, err);
}

static bool test(const void *copy, const cd_key *key)
{
    return cd_bloom_test(copy, key);
}

static uint32_t sum(const void *copy)
{
    return (uint32_t)(((const cd_bloom *)copy)->sum >> 32);
}

static void encode(const void *copy, cd_buf *body)
{
    cd_bloom_encode(copy, NULL, body);
}

static cd_tuning shape(const void *copy)
{
    const cd_bloom *bloom = copy;
    return (cd_tuning){.size_bits = bloom->size_bits, .hashes = bloom->hashes};
}

const cd_copy_ops cd_bloom_copy_ops = {
    .decode = decode,
    .decode_more = decode_more,
    .destroy = destroy,
    .patch = patch,
    .test = test,
    .sum = sum,
    .encode = encode,
    .shape = shape,
};
