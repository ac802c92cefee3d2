/* The set of fingerprints and its two bodies, below the publisher. */
#include <criterion/criterion.h>

#include "digest/core/mix.h"
#include "digest/fp/copy.h"
#include "digest/fp/patch.h"

static const cd_copy_ops *const ops = &cd_fp_copy_ops;

static cd_span span_of(const cd_buf *buf)
{
    return (cd_span){buf->data, buf->len};
}

static cd_fp_set *copy_of(const cd_fp_set *set)
{
    cd_buf body = {0};
    cd_error err;
    ops->encode(set, &body);
    cd_fp_set *copy = cd_copy_decode(ops, span_of(&body), &err);
    cr_assert(copy, "%s", err.text);
    cd_buf_free(&body);
    return copy;
}

static bool equal(const cd_fp_set *a, const cd_fp_set *b)
{
    cd_buf bodies[2] = {{0}};
    ops->encode(a, &bodies[0]);
    ops->encode(b, &bodies[1]);
    const bool same = ops->sum(a) == ops->sum(b) && bodies[0].len == bodies[1].len &&
                      memcmp(bodies[0].data, bodies[1].data, bodies[0].len) == 0;
    cd_buf_free(&bodies[0]);
    cd_buf_free(&bodies[1]);
    return same;
}

static cd_buf encoded(cd_fp_patch *patch, const cd_fp_set *set, double width)
{
    cd_buf body = {0};
    cd_fp_patch_lay_out(patch, set);
    const size_t bytes = cd_fp_patch_bytes(patch, width);
    cd_fp_patch_fit(patch, bytes);
    cd_fp_patch_encode(patch, set, &body);
    cr_assert_eq(body.len, bytes);
    return body;
}

/* Applies the patch to `ours` as a publisher would, and to `theirs` from the wire. */
static void send(cd_fp_patch *patch, double width, cd_fp_set *ours, cd_fp_set *theirs)
{
    cd_error err;
    cd_buf body = encoded(patch, ours, width);
    cr_assert(cd_fp_patch_apply(patch, ours));
    if (theirs && !ops->patch(theirs, span_of(&body), &err))
        cr_assert_fail("%s", err.text);
    cd_buf_free(&body);
    cd_fp_patch_free(patch);
}

static cd_fp_set *set_of(uint32_t count, double width)
{
    cd_fp_set *set = cd_fp_set_new(1);
    cd_fp_patch patch = {0};
    for (uint32_t n = 0; n < count; n++)
        cd_list_put(&patch.additions, cd_mix(n));
    send(&patch, width, set, NULL);
    return set;
}

static void remove_at_random(cd_fp_patch *patch, const cd_fp_set *set, uint32_t tries,
                             uint64_t *seed)
{
    const bool near_newest = cd_random_below(seed, 2);
    const uint32_t spread = 1 + cd_random_below(seed, 100);
    while (tries-- > 0) {
        const uint32_t id = set->buckets + cd_random_below(seed, set->buckets);
        const uint32_t count = cd_fp_bucket_at(set, id)->count;
        const uint32_t skip = cd_random_below(seed, spread);
        if (skip < count)
            cd_list_put(&patch->removals, cd_fp_removal(id, near_newest ? count - 1 - skip : skip));
    }
}

/* The definition, with no prefilter, bucket or vector. */
static bool covered(const cd_fp_set *set, uint64_t key_bits)
{
    for (uint32_t id = set->buckets; id < 2 * set->buckets; id++) {
        for (uint32_t i = 0; i < cd_fp_bucket_at(set, id)->count; i++) {
            const cd_fp fp = cd_fp_in_slot(id, cd_fp_bucket_at(set, id)->slots[i]);
            if (cd_fp_of(key_bits, cd_fp_width(fp)) == fp)
                return true;
        }
    }
    return false;
}

Test(fp_set, any_patches_leave_both_sides_equal_and_true_to_the_definition)
{
    uint32_t most_buckets = 0;
    for (uint64_t trial = 0, seed = 0; trial < 20; trial++) {
        cd_fp_set *ours = cd_fp_set_new(1);
        cd_fp_set *theirs = copy_of(ours);
        const uint32_t least_width = 9 + cd_random_below(&seed, 20);
        for (int round = 0; round < 200; round++) {
            const uint32_t scale = 1U << cd_random_below(&seed, 9);
            const bool growing = round % 100 < 50;
            cd_fp_patch patch = {0};
            remove_at_random(&patch, ours, cd_random_below(&seed, growing ? scale : 8 * scale),
                             &seed);
            for (uint32_t i = cd_random_below(&seed, growing ? 2 * scale : 4); i > 0; i--)
                cd_list_put(&patch.additions, cd_mix(cd_random_below(&seed, 5000)));
            if (patch.additions.count + patch.removals.count > 0)
                send(&patch, least_width + cd_random_below(&seed, 24), ours, theirs);
            most_buckets = ours->buckets > most_buckets ? ours->buckets : most_buckets;
            for (int i = 0; i < 4; i++) {
                const uint64_t flip = UINT64_C(1) << cd_random_below(&seed, 64);
                const uint64_t key_bits = cd_mix(cd_random_below(&seed, 5000)) ^ flip;
                if (cd_fp_set_test(theirs, key_bits) != covered(ours, key_bits))
                    cr_assert_fail("trial %lu, round %d", trial, round);
            }
        }
        cd_fp_set *joiner = copy_of(ours);
        cr_expect(equal(ours, theirs) && equal(ours, joiner), "trial %lu", trial);
        cd_fp_set_free(ours);
        cd_fp_set_free(theirs);
        cd_fp_set_free(joiner);
    }
    cr_expect_lt(32, most_buckets);
}

Test(fp_set, a_damaged_patch_is_applied_whole_or_not_at_all)
{
    cd_fp_set *base = set_of(300, 16);
    cd_fp_patch patch = {0};
    remove_at_random(&patch, base, 20, &(uint64_t){1});
    for (uint32_t n = 0; n < 9; n++)
        cd_list_put(&patch.additions, cd_mix(~n));
    cd_buf body = encoded(&patch, base, 18);
    unsigned refused = 0;
    for (size_t fault = 0; fault < 9 * body.len; fault++) {
        const size_t at = fault / 9;
        const uint8_t flip = (uint8_t)(1 << fault % 9); /* or none, and the body ends there */
        cd_fp_set *set = copy_of(base);
        cd_error err;
        body.data[at] ^= flip;
        if (!ops->patch(set, (cd_span){body.data, flip ? body.len : at}, &err)) {
            cr_assert(err.code == CD_CORRUPT && equal(set, base));
            refused++;
        }
        body.data[at] ^= flip;
        cd_fp_set_free(copy_of(set));
        cd_fp_set_free(set);
    }
    cr_expect_lt(body.len, refused);
    cd_buf_free(&body);
    cd_fp_patch_free(&patch);
    cd_fp_set_free(base);
}

Test(fp_set, a_full_body_must_be_as_long_as_it_claims)
{
    cd_fp_set *set = set_of(300, 16);
    cd_buf body = {0};
    cd_error err;
    ops->encode(set, &body);
    for (size_t len = 0; len < body.len; len++)
        cr_assert(!cd_copy_decode(ops, (cd_span){body.data, len}, &err) && err.code == CD_CORRUPT);
    cd_buf_put_uint(&body, 0, 1);
    cr_expect_not(cd_copy_decode(ops, span_of(&body), &err));

    static const uint8_t vast[64] = {0, 0x80, 0, 0, 0x10, 0, 0, 0};
    cr_expect(!cd_copy_decode(ops, (cd_span){vast, sizeof vast}, &err) &&
              strstr(err.text, "no set of"));
    cd_buf_free(&body);
    cd_fp_set_free(set);
}

Test(fp_set, keys_chosen_to_collide_cannot_make_a_bucket_long)
{
    cd_fp_set *ours = set_of(1000, 20);
    cd_fp_set *theirs = copy_of(ours);
    cd_fp_patch patch = {0};
    for (uint32_t n = 0; n < 5000; n++)
        cd_list_put(&patch.additions, cd_mix(n) >> 20);
    send(&patch, 30, ours, theirs);
    cr_expect(equal(ours, theirs));
    cr_expect_eq(cd_fp_bucket_at(theirs, cd_fp_bucket_id(theirs, 0))->count, CD_FP_MAX_BUCKET);
    cd_fp_set_free(ours);
    cd_fp_set_free(theirs);
}

Test(fp_set, a_fingerprint_with_no_tail_holds_up_the_split_of_its_bucket)
{
    cd_fp_set *set = cd_fp_set_new(1);
    cr_assert(cd_fp_set_append(set, cd_fp_of(0, 1)));
    for (uint32_t n = 0; n < 1000; n++)
        cr_assert(cd_fp_set_append(set, cd_fp_of(cd_mix(n), 20)));
    cd_fp_set_split(set, 1000);
    cr_expect(set->buckets == 2 && cd_fp_set_test(set, UINT64_MAX >> 1));
    cd_fp_set_erase(set, 2, 0);
    cd_fp_set_split(set, 1000);
    cr_expect_eq(set->buckets, 21);
    cd_fp_set_free(set);
}

/* Large enough to be pooled, where any bucket's slots may move when another's change. */
Test(fp_set, a_large_set_arrives_in_pieces_and_shrinks)
{
    enum { COUNT = 1000000, KEPT = 700000, WIDTH = 29, PIECE_BYTES = 10007 };
    cd_fp_set *ours = set_of(COUNT, WIDTH);
    cd_buf body = {0};
    cd_decoding d = {0};
    ops->encode(ours, &body);
    for (size_t len = 0; len < body.len; len += PIECE_BYTES)
        cr_assert(ops->decode_more(&d, (cd_span){body.data, len}, body.len, NULL));
    cd_fp_set *theirs = d.copy;
    cr_expect(theirs && theirs->pool.arena && theirs->count > COUNT / 10 * 9);
    cr_assert(ops->decode_more(&d, span_of(&body), body.len, NULL));

    cd_fp_patch patch = {0};
    uint32_t id;
    uint32_t place;
    for (uint32_t n = KEPT; n < COUNT; n++)
        if (cd_fp_set_find(ours, cd_fp_of(cd_mix(n), WIDTH), &id, &place))
            cd_list_put(&patch.removals, cd_fp_removal(id, place));
    for (uint32_t n = 0; n < 100000; n++)
        cd_list_put(&patch.additions, cd_mix(COUNT + n));
    send(&patch, WIDTH, ours, theirs);
    uint32_t known = 0;
    for (uint32_t n = 0; n < COUNT + 100000; n++)
        known += (n < KEPT || n >= COUNT) && cd_fp_set_test(theirs, cd_mix(n));
    cr_expect(known == KEPT + 100000 && theirs->count < known + 1000 && equal(ours, theirs));
    cd_buf_free(&body);
    cd_fp_set_free(ours);
    cd_fp_set_free(theirs);
}
