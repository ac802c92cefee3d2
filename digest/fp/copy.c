#include "digest/fp/copy.h"

#include <endian.h>
#include <inttypes.h>

#include "digest/fp/patch.h"

enum {
    HEADER_BYTES = 8,
    COUNT_BITS = 10,
    SHORTEST_BITS = 5,
    SPREAD_BITS = 3,
    BUCKET_HEADER_BITS = COUNT_BITS + SHORTEST_BITS + SPREAD_BITS,
    MAX_SPREAD = 5,
    MAX_BUCKET_BITS = BUCKET_HEADER_BITS + CD_FP_MAX_BUCKET * (MAX_SPREAD + CD_FP_MAX_TAIL_BITS),
    FIRST_STEP = 16, /* nothing is allocated until one part in so many of the body has come */
    AHEAD = 8,       /* buckets, to prefetch */
};

static unsigned tail_bits(uint32_t slot)
{
    return 31 - (unsigned)__builtin_ctz(slot & ~(uint32_t)CD_FP_RETIRED);
}

/* The bits of bits.h, but whole words at a time and unchecked: this runs for every object. */

static void store_bits(uint8_t **to, uint64_t *held, unsigned *held_bits)
{
    const uint64_t word = htole64(*held);
    memcpy(*to, &word, sizeof word);
    *to += *held_bits / 8;
    *held >>= *held_bits / 8 * 8;
    *held_bits %= 8;
}

/* At least 57 bits from bit `at`, with zeros past the end. */
static uint64_t load_bits(cd_span from, size_t at)
{
    uint64_t word = 0;
    if (at / 8 + sizeof word <= from.len)
        memcpy(&word, from.data + at / 8, sizeof word);
    else if (at / 8 < from.len)
        memcpy(&word, from.data + at / 8, from.len - at / 8);
    return le64toh(word) >> at % 8;
}

static uint32_t low_bits(uint64_t value, unsigned count)
{
    return (uint32_t)value & ((UINT32_C(1) << count) - 1);
}

static void put_bucket(cd_fp_bucket bucket, cd_bit_writer *w)
{
    if (!cd_buf_reserve(w->out, MAX_BUCKET_BITS / 8 + 2 * sizeof(uint64_t)))
        return;
    uint32_t ends = 0; /* a bit for each length of tail */
    for (uint32_t i = 0; i < bucket.count; i++) {
        const uint32_t slot = bucket.slots[i] & ~(uint32_t)CD_FP_RETIRED;
        ends |= slot & -slot;
    }
    const unsigned shortest = ends ? (unsigned)__builtin_clz(ends) : 0;
    const unsigned spread = ends ? cd_bit_length(tail_bits(ends) - shortest) : 0;
    const uint64_t header = bucket.count | (shortest | spread << SHORTEST_BITS) << COUNT_BITS;

    uint8_t *to = w->out->data + w->out->len;
    uint64_t held = w->held | header << w->held_bits;
    unsigned held_bits = w->held_bits + BUCKET_HEADER_BITS;
    store_bits(&to, &held, &held_bits);
    for (uint32_t i = 0; i < bucket.count; i++) {
        const unsigned bits = tail_bits(bucket.slots[i]);
        const uint64_t tail = (uint64_t)bucket.slots[i] >> (32 - bits);
        held |= (tail << spread | (bits - shortest)) << held_bits;
        held_bits += spread + bits;
        store_bits(&to, &held, &held_bits);
    }
    w->out->len = (size_t)(to - w->out->data);
    *w = (cd_bit_writer){w->out, held, held_bits};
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
    cd_buf_reserve(body, 3 * (size_t)set->count); /* or growing would copy it many times */
    cd_buf_put_uint(body, set->buckets, 4);
    cd_buf_put_uint(body, set->count, 4);
    cd_bit_writer w = {.out = body};
    for (uint32_t id = set->buckets; id < 2 * set->buckets; id++) {
        if (id + 2 * AHEAD < 2 * set->buckets) {
            __builtin_prefetch(cd_fp_bucket_at(set, id + 2 * AHEAD));
            cd_fp_bucket_prefetch(cd_fp_bucket_at(set, id + AHEAD));
        }
        put_bucket(*cd_fp_bucket_at(set, id), &w);
    }
    cd_bits_finish(&w);
    while (!body->failed && body->len - start < least_bytes(set->count))
        cd_buf_put_uint(body, 0, 1);
}

/* Reads the bucket at bit `*at`, and moves that on. */
static bool get_bucket(cd_span body, uint64_t *at, uint32_t slots[CD_FP_MAX_BUCKET],
                       uint32_t *count)
{
    const uint64_t header = load_bits(body, *at);
    const uint32_t held = low_bits(header, COUNT_BITS);
    const unsigned shortest = low_bits(header >> COUNT_BITS, SHORTEST_BITS);
    const unsigned spread = low_bits(header >> COUNT_BITS >> SHORTEST_BITS, SPREAD_BITS);
    if (spread > MAX_SPREAD)
        return false;
    size_t next = *at + BUCKET_HEADER_BITS;
    for (uint32_t i = 0; i < held; i++) {
        const uint64_t word = load_bits(body, next);
        const unsigned bits = spread > 0 ? shortest + low_bits(word, spread) : shortest;
        if (bits > CD_FP_MAX_TAIL_BITS)
            return false;
        slots[i] = ((uint32_t)(word >> spread) << 1 | 1) << (31 - bits);
        next += spread + bits;
    }
    *count = held;
    *at = next;
    return next <= 8 * body.len;
}

/* Unless the body is `whole`, it stops where the next bucket may not have arrived. */
static bool get_buckets(cd_decoding *d, uint32_t announced, cd_span body, bool whole, cd_error *err)
{
    cd_fp_set *set = d->copy;
    uint32_t slots[CD_FP_MAX_BUCKET];
    for (uint32_t count; d->parts < set->buckets; d->parts++) {
        const uint32_t id = set->buckets + d->parts;
        if (!whole && d->used_bits + MAX_BUCKET_BITS > 8 * body.len)
            return true;
        if (id + AHEAD < 2 * set->buckets)
            __builtin_prefetch(cd_fp_bucket_at(set, id + AHEAD));
        const bool valid = get_bucket(body, &d->used_bits, slots, &count);
        if (!valid || count > announced - set->count)
            return CD_FAIL(err, CD_CORRUPT,
                           "corrupt digest: bucket %" PRIu32 " is cut short or makes no sense", id);
        if (!cd_fp_set_fill(set, id, slots, count))
            return CD_FAIL_MEMORY(err);
    }
    const bool spare_bytes = body.len > (d->used_bits + 7) / 8 && body.len > announced;
    if (set->count < announced || spare_bytes)
        return CD_FAIL(err, CD_CORRUPT,
                       "corrupt digest: it does not end with its %" PRIu32 " fingerprints",
                       announced);
    return true;
}

static bool decode_more(cd_decoding *d, cd_span start, size_t body_bytes, cd_error *err)
{
    const bool whole = start.len == body_bytes;
    if (!whole && start.len < HEADER_BYTES + body_bytes / FIRST_STEP)
        return true;
    const uint32_t buckets = (uint32_t)cd_span_uint(&start, 4);
    const uint32_t count = (uint32_t)cd_span_uint(&start, 4);
    if (start.failed || count > CD_FP_MAX_COUNT || body_bytes < least_bytes(count) ||
        buckets == 0 || buckets - 1 > count / CD_FP_MIN_LOAD)
        return CD_FAIL(err, CD_CORRUPT,
                       "corrupt digest: %zu bytes are no set of %" PRIu32
                       " fingerprints in %" PRIu32 " buckets",
                       body_bytes, count, buckets);
    if (!d->copy)
        d->copy = cd_fp_set_new(buckets);
    if (!d->copy)
        return CD_FAIL_MEMORY(err);
    return get_buckets(d, count, start, whole, err);
}

static void destroy(void *copy)
{
    cd_fp_set_free(copy);
}

static bool patch(void *copy, cd_span body, cd_error *err)
{
    cd_fp_patch changes = {0};
    bool ok = cd_fp_patch_decode(&changes, copy, body, err);
    if (ok)
        if (!cd_fp_patch_apply(&changes, copy))
            ok = CD_FAIL_MEMORY(err);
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
    .decode_more = decode_more,
    .destroy = destroy,
    .patch = patch,
    .test = test,
    .sum = sum,
    .encode = encode,
    .shape = shape,
};
