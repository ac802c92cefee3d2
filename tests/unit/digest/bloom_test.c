#include <criterion/criterion.h>
#include <math.h>

#include "digest/cab/counting.h"
#include "tests/unit/digest/pair.h"

static void add_key(cd_bloom *bloom, const cd_key *key)
{
    for (uint32_t i = 0; i < bloom->hashes; i++) {
        const uint32_t bit = cd_bloom_position(key, i, bloom->size_bits);
        cd_bloom_put_word(bloom, bit / 32, bloom->words[bit / 32] | UINT32_C(1) << bit % 32);
    }
}

Test(bloom, false_positives_match_theory)
{
    enum { KEYS = 10000, BITS = 8 * KEYS, HASHES = 6, PROBES = 200000 };
    cd_bloom bloom;
    cr_assert(cd_bloom_init(&bloom, BITS, HASHES));
    for (uint64_t n = 0; n < KEYS; n++) {
        const cd_key key = key_of(n);
        add_key(&bloom, &key);
    }
    double yes = 0;
    for (uint64_t n = KEYS; n < KEYS + PROBES; n++) {
        const cd_key key = key_of(n);
        yes += cd_bloom_test(&bloom, &key);
    }
    cr_expect_float_eq(yes / PROBES, pow(1 - exp(-1.0 * HASHES * KEYS / BITS), HASHES), 0.002);
    cd_bloom_free(&bloom);
}

Test(counting, saturated_counters_never_lose_a_key)
{
    cd_counting *filter = cd_counting_new(16, 2);
    for (uint64_t n = 0; n < 1000; n++) {
        const cd_key key = key_of(n);
        cd_counting_add(filter, &key);
    }
    for (uint64_t n = 1; n < 1000; n++) {
        const cd_key key = key_of(n);
        cd_counting_remove(filter, &key);
    }
    cd_counting_commit(filter);
    const cd_key kept = key_of(0);
    cr_expect(cd_bloom_test(&filter->published, &kept));
    cd_counting_free(filter);
}

Test(counting, a_change_that_is_undone_is_not_sent)
{
    cd_counting *filter = cd_counting_new(1 << 20, 3);
    const cd_key key = key_of(1);
    cd_counting_add(filter, &key);
    cr_expect_eq(filter->flips, 3);
    cd_counting_remove(filter, &key);
    cr_expect_eq(filter->flips, 0);
    cd_counting_free(filter);
}

Test(bloom, a_patch_that_runs_past_the_end_changes_nothing)
{
    cd_counting *larger = cd_counting_new(2000, 2);
    for (uint64_t n = 0; n < 50; n++) {
        const cd_key key = key_of(n);
        cd_counting_add(larger, &key);
    }
    cd_buf patch = {0};
    cd_counting_encode_patch(larger, &patch);
    cd_bloom bloom;
    cr_assert(cd_bloom_init(&bloom, 1000, 2));
    cr_expect_not(cd_bloom_patch(&bloom, (cd_span){patch.data, patch.len}, NULL));
    uint32_t any = 0;
    for (size_t i = 0; i < cd_bloom_word_count(1000); i++)
        any |= bloom.words[i];
    cr_expect(any == 0 && bloom.sum == 0);
    cd_bloom_free(&bloom);
    cd_buf_free(&patch);
    cd_counting_free(larger);
}

/* The filter is of several slices, and changes at every stage of the load. */
Test(counting, a_load_ends_as_adding_would)
{
    enum { BITS = 10000001, HASHES = 3, KEYS = 20000 };
    cd_counting *loaded = cd_counting_new(BITS, HASHES);
    cd_counting *added = cd_counting_new(BITS, HASHES);
    while (cd_counting_warm(loaded))
        continue;
    for (uint64_t n = 0; n < KEYS; n++) {
        const cd_key key = key_of(n < 20 ? 0 : n); /* the first saturates its counters */
        cd_counting_load(loaded, &key, 1);
        cd_counting_add(added, &key);
    }
    cd_counting *const filters[] = {loaded, added};
    uint64_t changes = 0;
    do {
        for (const uint64_t end = changes + 1000; changes < end; changes++) {
            const cd_key keys[] = {key_of(20 + changes), key_of(KEYS + changes)};
            for (size_t i = 0; i < 2; i++) {
                cd_counting_remove(filters[i], &keys[0]);
                cd_counting_add(filters[i], &keys[1]);
            }
        }
    } while (cd_counting_finish_load(loaded));
    cr_assert_lt(2000, changes);

    uint32_t flips = 0;
    for (size_t i = 0; i < cd_bloom_word_count(BITS); i++)
        flips += (uint32_t)__builtin_popcount(loaded->flipped[i]);
    cr_expect(flips > 0 && loaded->flips == flips);
    cd_counting_commit(loaded);
    cd_counting_commit(added);
    cr_expect_eq(loaded->published.sum, added->published.sum);
    cr_expect(memcmp(loaded->published.words, added->published.words, cd_bloom_bytes(BITS)) == 0);
    cd_counting_free(loaded);
    cd_counting_free(added);
}
