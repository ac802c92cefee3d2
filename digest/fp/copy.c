/* A set of fingerprints as a replica's copy, and the body of its full digest. */
#include <inttypes.h>

#include "digest/fp/patch.h"
#include "digest/kind.h"

enum {
    HEADER_BYTES = 8,
    COUNT_BITS = 10,
    SHORTEST_BITS = 5,
    SPREAD_BITS = 3,
    BUCKET_HEADER_BITS = COUNT_BITS + SHORTEST_BITS + SPREAD_BITS,
    MAX_SPREAD = 5,
    AHEAD = 4, /* buckets, to prefetch */
};

static unsigned tail_bits(uint32_t slot)
{
    return 31 - (unsigned)__builtin_ctz(slot & ~(uint32_t)CD_FP_RETIRED);
}

static void put_bucket(const cd_fp_bucket *bucket, cd_bit_writer *w)
{
    uint32_t ends = 0; /* a bit for each length of tail */
    for (uint32_t i = 0; i < bucket->count; i++) {
        const uint32_t slot = bucket->slots[i] & ~(uint32_t)CD_FP_RETIRED;
        ends |= slot & -slot;
    }
    const unsigned shortest = ends ? (unsigned)__builtin_clz(ends) : 0;
    const unsigned spread = ends ? cd_bit_length(tail_bits(ends) - shortest) : 0;
    cd_bits_put(w, bucket->count, COUNT_BITS);
    cd_bits_put(w, shortest, SHORTEST_BITS);
    cd_bits_put(w, spread, SPREAD_BITS);
    for (uint32_t i = 0; i < bucket->count; i++) {
        const unsigned bits = tail_bits(bucket->slots[i]);
        if (spread > 0)
            cd_bits_put(w, bits - shortest, spread);
        cd_bits_put(w, bucket->slots[i] >> 1 >> (31 - bits), bits);
    }
}

/* At least a byte for each fingerprint, so that a reader's memory follows what it was sent. */
static size_t least_bytes(uint32_t count)
{
    return HEADER_BYTES + (size_t)count;
}

static void encode(const void *copy, cd_buf *body)
{
    const cd_fp_set *set = copy;
    const size_t start = body->len;
    cd_buf_put_uint(body, set->buckets, 4);
    cd_buf_put_uint(body, set->count, 4);
    cd_bit_writer w = {.out = body};
    for (uint32_t id = set->buckets; id < 2 * set->buckets; id++) {
        if (id + 2 * AHEAD < 2 * set->buckets) {
            __builtin_prefetch(cd_fp_bucket_at(set, id + 2 * AHEAD));
            __builtin_prefetch(cd_fp_bucket_at(set, id + AHEAD)->slots);
        }
        put_bucket(cd_fp_bucket_at(set, id), &w);
    }
    cd_bits_finish(&w);
    while (!body->failed && body->len - start < least_bytes(set->count))
        cd_buf_put_uint(body, 0, 1);
}

static bool get_bucket(cd_bit_reader *r, uint32_t slots[CD_FP_MAX_BUCKET], uint32_t *count)
{
    const uint32_t held = *count = cd_bits_get(r, COUNT_BITS);
    const unsigned shortest = cd_bits_get(r, SHORTEST_BITS);
    const unsigned spread = cd_bits_get(r, SPREAD_BITS);
    if (spread > MAX_SPREAD)
        return false;
    for (uint32_t i = 0; i < held; i++) {
        const unsigned bits = shortest + (spread > 0 ? cd_bits_get(r, spread) : 0);
        if (bits > CD_FP_MAX_TAIL_BITS)
            return false;
        slots[i] = (cd_bits_get(r, bits) << 1 | 1) << (31 - bits);
    }
    return !r->failed;
}

static bool get_buckets(cd_fp_set *set, uint32_t announced, cd_span body, cd_error *err)
{
    cd_bit_reader r = {.next = body.data, .end = body.data + body.len};
    uint32_t slots[CD_FP_MAX_BUCKET];
    for (uint32_t id = set->buckets, count; id < 2 * set->buckets; id++) {
        if (id + AHEAD < 2 * set->buckets)
            __builtin_prefetch(cd_fp_bucket_at(set, id + AHEAD));
        if (!get_bucket(&r, slots, &count) || count > announced - set->count)
            return CD_FAIL(err, CD_CORRUPT,
                           "corrupt digest: bucket %" PRIu32 " is cut short or makes no sense", id);
        if (!cd_fp_set_fill(set, id, slots, count))
            return CD_FAIL_MEMORY(err);
    }
    if (set->count < announced || (cd_bits_left(&r) >= 8 && body.len > announced))
        return CD_FAIL(err, CD_CORRUPT,
                       "corrupt digest: it does not end with its %" PRIu32 " fingerprints",
                       announced);
    return true;
}

static void *decode(cd_span body, cd_error *err)
{
    const size_t len = body.len;
    const uint32_t buckets = (uint32_t)cd_span_uint(&body, 4);
    const uint32_t count = (uint32_t)cd_span_uint(&body, 4);
    if (body.failed || count > CD_FP_MAX_COUNT || len < least_bytes(count) || buckets == 0 ||
        buckets - 1 > count / CD_FP_MIN_LOAD) {
        cd_error_set(err, CD_CORRUPT,
                     "corrupt digest: %zu bytes are no set of %" PRIu32 " fingerprints in %" PRIu32
                     " buckets",
                     len, count, buckets);
        return NULL;
    }
    cd_fp_set *set = cd_fp_set_new(buckets);
    if (set ? get_buckets(set, count, body, err) : CD_FAIL_MEMORY(err))
        return set;
    cd_fp_set_free(set);
    return NULL;
}

static void destroy(void *copy)
{
    cd_fp_set_free(copy);
}

static bool patch(void *copy, cd_span body, cd_error *err)
{
    cd_fp_patch changes = {0};
    const bool ok = cd_fp_patch_decode(&changes, copy, body, err) &&
                    (cd_fp_patch_apply(&changes, copy) || CD_FAIL_MEMORY(err));
    cd_fp_patch_free(&changes);
    return ok;
}

static bool test(const void *copy, const cd_key *key)
{
    return cd_fp_set_test(copy, cd_key_half(key, 0));
}

static uint32_t sum(const void *copy)
{
    const cd_fp_set *set = copy;
    return (uint32_t)(set->sum >> 32) + set->buckets;
}

/* The size is about that of a full digest. */
static cd_tuning shape(const void *copy)
{
    const cd_fp_set *set = copy;
    const uint64_t prefix_bits = (uint64_t)set->count * cd_fp_depth(set->buckets);
    return (cd_tuning){.size_bits = set->total_width - prefix_bits +
                                    (uint64_t)BUCKET_HEADER_BITS * set->buckets,
                       .fingerprint_bits = set->count ? (double)set->total_width / set->count : 0};
}

const cd_copy_ops cd_fp_copy_ops = {
    .decode = decode,
    .destroy = destroy,
    .patch = patch,
    .test = test,
    .sum = sum,
    .encode = encode,
    .shape = shape,
};
