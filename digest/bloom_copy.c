/* A Bloom filter as a replica's copy. */
#include <stdlib.h>

#include "digest/bloom.h"
#include "digest/kind.h"

static void *decode(cd_span body, cd_error *err)
{
    cd_bloom *bloom = malloc(sizeof *bloom);
    if (bloom ? cd_bloom_decode(bloom, body, err) : CD_FAIL_MEMORY(err))
        return bloom;
    free(bloom);
    return NULL;
}

static void destroy(void *copy)
{
    cd_bloom_free(copy);
    free(copy);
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
    .destroy = destroy,
    .patch = patch,
    .test = test,
    .sum = sum,
    .encode = encode,
    .shape = shape,
};
