#include "digest/fp/patch.h"

#include <math.h>

enum { PLACE_SHIFT_BITS = 3, PLACE_SHIFTS = 1 << PLACE_SHIFT_BITS, HEAD_SHIFT = 3 };

void cd_fp_patch_free(cd_fp_patch *patch)
{
    cd_list_free(&patch->removals);
    cd_list_free(&patch->additions);
}

/* Removals: each is a step to its bucket, and a number of fingerprints to skip there. */

static uint32_t id_of(uint64_t removal)
{
    return (uint32_t)(removal >> 32);
}

static unsigned step_shift(const cd_fp_set *set, uint32_t removals)
{
    return cd_bit_length(set->buckets / removals / 2);
}

static uint32_t step_at(const cd_list *removals, const cd_fp_set *set, uint32_t i)
{
    return id_of(removals->at[i]) - (i > 0 ? id_of(removals->at[i - 1]) : set->buckets);
}

/* The fingerprints that stay between this one and the next removal, or the end, on one side. */
static uint32_t skip_at(const cd_list *removals, const cd_fp_set *set, uint32_t i, bool newer_side)
{
    const uint64_t *at = &removals->at[i];
    if (!newer_side)
        return (uint32_t)(i > 0 && id_of(at[-1]) == id_of(*at) ? *at - at[-1] - 1 : *at);
    if (i + 1 < removals->count && id_of(at[1]) == id_of(*at))
        return (uint32_t)(at[1] - *at - 1);
    return cd_fp_bucket_at(set, id_of(*at))->count - 1 - (uint32_t)*at;
}

static size_t lay_out_removals(cd_fp_patch *patch, const cd_fp_set *set)
{
    const cd_list *removals = &patch->removals;
    const unsigned shift = step_shift(set, removals->count);
    size_t step_bits = 0;
    size_t place_bits[2][PLACE_SHIFTS] = {{0}};
    for (uint32_t i = 0; i < removals->count; i++) {
        step_bits += (step_at(removals, set, i) >> shift) + 1 + shift;
        for (unsigned side = 0; side < 2; side++) {
            const uint32_t skip = skip_at(removals, set, i, side);
            for (unsigned s = 0; s < PLACE_SHIFTS; s++)
                place_bits[side][s] += (skip >> s) + 1 + s;
        }
    }
    patch->place_bits = SIZE_MAX;
    for (unsigned side = 0; side < 2; side++) {
        for (unsigned s = 0; s < PLACE_SHIFTS; s++) {
            if (place_bits[side][s] < patch->place_bits) {
                patch->place_bits = place_bits[side][s];
                patch->from_newest = side;
                patch->place_shift = s;
            }
        }
    }
    return 1 + PLACE_SHIFT_BITS + step_bits + patch->place_bits;
}

/* One past the last removal in the same bucket as the `first`. */
static uint32_t end_of_run(const cd_list *removals, uint32_t first)
{
    uint32_t end = first + 1;
    while (end < removals->count && id_of(removals->at[end]) == id_of(removals->at[first]))
        end++;
    return end;
}

static void put_removals(const cd_fp_patch *patch, const cd_fp_set *set, cd_bit_writer *w)
{
    const cd_list *removals = &patch->removals;
    const unsigned shift = step_shift(set, removals->count);
    cd_bits_put(w, patch->from_newest, 1);
    cd_bits_put(w, patch->place_shift, PLACE_SHIFT_BITS);
    for (uint32_t first = 0, end; first < removals->count; first = end) {
        end = end_of_run(removals, first);
        for (uint32_t i = first; i < end; i++) {
            const uint32_t named = patch->from_newest ? first + end - 1 - i : i;
            cd_bits_put_rice(w, step_at(removals, set, i), shift);
            cd_bits_put_rice(w, skip_at(removals, set, named, patch->from_newest),
                             patch->place_shift);
        }
    }
}

static bool get_removals(cd_fp_patch *patch, const cd_fp_set *set, uint32_t count, cd_bit_reader *r)
{
    if (count == 0 || count > CD_FP_MAX_CHANGES)
        return count == 0;
    const unsigned shift = step_shift(set, count);
    const bool from_newest = cd_bits_get(r, 1);
    const unsigned place_shift = cd_bits_get(r, PLACE_SHIFT_BITS);
    for (uint64_t id = set->buckets, passed = 0, step, skip; count > 0; count--, passed++) {
        if (!cd_bits_get_rice(r, shift, &step))
            return false;
        if (!cd_bits_get_rice(r, place_shift, &skip))
            return false;
        id += step;
        if (id >= 2 * set->buckets)
            return false;
        const uint32_t held = cd_fp_bucket_at(set, (uint32_t)id)->count;
        passed = (step > 0 ? 0 : passed) + skip;
        if (passed >= held)
            return false;
        const uint64_t place = from_newest ? held - 1 - passed : passed;
        cd_list_put(&patch->removals, cd_fp_removal((uint32_t)id, (uint32_t)place));
    }
    if (from_newest)
        cd_list_sort(&patch->removals);
    return true;
}

/*
 * Additions: sorted, each is a head, coded by its gap from the one before, and a plain suffix.
 * Sorting saves about log2(count) - 1.5 bits on each, which for one or two is nothing.
 */

static unsigned head_bits(uint32_t additions)
{
    return additions > 2 ? cd_bit_length(additions - 1) + HEAD_SHIFT : 0;
}

static uint32_t gap_at(const cd_list *additions, uint32_t i, unsigned head)
{
    const uint64_t before = i > 0 ? additions->at[i - 1] : 0;
    return (uint32_t)((additions->at[i] >> (64 - head)) - (before >> (64 - head)));
}

static void divide_suffix_bits(cd_fp_patch *patch, size_t suffix_bits)
{
    const uint32_t count = patch->additions.count;
    patch->width = head_bits(count) + (unsigned)(suffix_bits / count);
    patch->wider = (uint32_t)(suffix_bits % count);
}

static cd_fp addition_at(const cd_fp_patch *patch, uint32_t i)
{
    return cd_fp_of(patch->additions.at[i], cd_fp_patch_width_at(patch, i));
}

/* An empty patch cannot be written, which makes the count of a lone addition one bit. */
static uint32_t coded_additions(const cd_fp_patch *patch)
{
    return patch->additions.count + (patch->removals.count > 0);
}

static void put_additions(const cd_fp_patch *patch, cd_bit_writer *w)
{
    const cd_list *additions = &patch->additions;
    const unsigned head = head_bits(additions->count);
    for (uint32_t i = 0; head > 0 && i < additions->count; i++)
        cd_bits_put_rice(w, gap_at(additions, i, head), HEAD_SHIFT);
    for (uint32_t i = 0; i < additions->count; i++) {
        const unsigned bits = cd_fp_patch_width_at(patch, i) - head;
        const uint64_t suffix = additions->at[i] << head >> 1 >> (63 - bits);
        cd_bits_put_wide(w, suffix, bits);
    }
}

static bool get_additions(cd_fp_patch *patch, const cd_fp_set *set, uint32_t count,
                          cd_bit_reader *r)
{
    if (r->failed || count > CD_FP_MAX_CHANGES)
        return false;
    if (count == 0)
        return cd_bits_left(r) < 8; /* only padding is left */
    cd_list *additions = &patch->additions;
    const unsigned head = head_bits(count);
    for (uint64_t i = 0, value = 0, gap = 0; i < count; i++) {
        if (head > 0)
            if (!cd_bits_get_rice(r, HEAD_SHIFT, &gap))
                return false;
        value += gap;
        if (value >> head != 0)
            return false;
        cd_list_put(additions, value);
    }
    if (additions->failed)
        return true; /* for the caller to report */
    if (cd_bits_left(r) > (size_t)(CD_FP_MAX_WIDTH - head) * count)
        return false;
    divide_suffix_bits(patch, cd_bits_left(r));
    if (patch->width <= cd_fp_depth(set->buckets))
        return false;
    for (uint32_t i = 0; i < count; i++) {
        const unsigned bits = cd_fp_patch_width_at(patch, i) - head;
        const uint64_t value = additions->at[i] << bits | cd_bits_get_wide(r, bits);
        additions->at[i] = value << 1 << (63 - head - bits);
    }
    return true;
}

/* Whole patches. */

void cd_fp_patch_lay_out(cd_fp_patch *patch, const cd_fp_set *set)
{
    cd_list *removals = &patch->removals;
    cd_list_sort(&patch->additions);
    cd_list_sort(removals);
    uint32_t distinct = 0;
    for (uint32_t i = 0; i < removals->count; i++)
        if (i == 0 || removals->at[i] != removals->at[i - 1])
            removals->at[distinct++] = removals->at[i];
    removals->count = distinct;

    patch->place_bits = 0;
    patch->fixed_bits = cd_gamma_bits(distinct + 1) + cd_gamma_bits(coded_additions(patch));
    if (distinct > 0)
        patch->fixed_bits += lay_out_removals(patch, set);
    const unsigned head = head_bits(patch->additions.count);
    for (uint32_t i = 0; head > 0 && i < patch->additions.count; i++)
        patch->fixed_bits += (gap_at(&patch->additions, i, head) >> HEAD_SHIFT) + 1 + HEAD_SHIFT;
}

size_t cd_fp_patch_bytes(const cd_fp_patch *patch, double width)
{
    const uint32_t count = patch->additions.count;
    const double suffix = width - head_bits(count);
    return (patch->fixed_bits + (suffix > 0 ? (size_t)ceil(suffix * count) : 0) + 7) / 8;
}

double cd_fp_patch_width(const cd_fp_patch *patch, size_t bytes)
{
    const uint32_t count = patch->additions.count;
    return head_bits(count) + (double)(8 * bytes - patch->fixed_bits) / count;
}

void cd_fp_patch_fit(cd_fp_patch *patch, size_t bytes)
{
    CD_ASSERT(8 * bytes >= patch->fixed_bits);
    if (patch->additions.count > 0)
        divide_suffix_bits(patch, 8 * bytes - patch->fixed_bits);
}

void cd_fp_patch_encode(const cd_fp_patch *patch, const cd_fp_set *set, cd_buf *body)
{
    cd_bit_writer w = {.out = body};
    cd_bits_put_gamma(&w, patch->removals.count + 1);
    if (patch->removals.count > 0)
        put_removals(patch, set, &w);
    cd_bits_put_gamma(&w, coded_additions(patch));
    put_additions(patch, &w);
    cd_bits_finish(&w);
}

bool cd_fp_patch_decode(cd_fp_patch *patch, const cd_fp_set *set, cd_span body, cd_error *err)
{
    cd_bit_reader r = {.next = body.data, .end = body.data + body.len};
    const uint32_t removals = cd_bits_get_gamma(&r) - 1;
    if (!get_removals(patch, set, removals, &r))
        return CD_FAIL(err, CD_CORRUPT,
                       "corrupt patch: it is cut short or removes a fingerprint that is not held");
    const uint32_t additions = cd_bits_get_gamma(&r) - (removals > 0);
    if (!get_additions(patch, set, additions, &r))
        return CD_FAIL(err, CD_CORRUPT, "corrupt patch: its additions do not fit its length");
    if (set->count + additions > CD_FP_MAX_COUNT)
        return CD_FAIL(err, CD_TOO_LARGE, "the digest is too large: it passes %d fingerprints",
                       CD_FP_MAX_COUNT);
    if (patch->removals.failed || patch->additions.failed)
        return CD_FAIL_MEMORY(err);
    return true;
}

/* Additions come first, since they alone can fail, and they move nothing that a removal names. */
bool cd_fp_patch_apply(const cd_fp_patch *patch, cd_fp_set *set)
{
    const cd_list *additions = &patch->additions;
    const cd_list *removals = &patch->removals;
    for (uint32_t done = 0; done < additions->count; done++) {
        if (cd_fp_set_append(set, addition_at(patch, done)))
            continue;
        while (done-- > 0) {
            const uint32_t id = cd_fp_bucket_id(set, additions->at[done]);
            cd_fp_set_erase(set, id, cd_fp_bucket_at(set, id)->count - 1);
        }
        return false;
    }
    for (uint32_t i = removals->count; i-- > 0;)
        cd_fp_set_erase(set, id_of(removals->at[i]), (uint32_t)removals->at[i]);
    cd_fp_set_split(set, additions->count);
    for (uint32_t i = 0; i < additions->count; i++)
        cd_fp_set_trim(set, cd_fp_bucket_id(set, additions->at[i]));
    cd_fp_set_merge(set);
    return true;
}
