/* Changes to a set of fingerprints, and their bodies on the wire (doc/internals/fingerprints.md).
 */
#ifndef CABDIGEST_FP_PATCH_H
#define CABDIGEST_FP_PATCH_H

#include "digest/fp/list.h"
#include "digest/fp/set.h"

enum { CD_FP_MAX_CHANGES = 1 << 20 }; /* of each sort, in one patch */

/*
 * A patch states no width and has no padding: its additions share whatever bits its length leaves
 * them. So the sender lays it out, picks a length, and fits the widths to that.
 */
typedef struct cd_fp_patch {
    cd_list removals;  /* each from cd_fp_removal() */
    cd_list additions; /* the first 64 bits of keys, of which only the fingerprints matter */

    /* From cd_fp_patch_lay_out(). */
    bool from_newest;
    unsigned place_shift;
    size_t place_bits; /* of all removals' places in their buckets */
    size_t fixed_bits; /* of all but the additions' suffixes */

    /* From cd_fp_patch_fit(). */
    unsigned width;
    uint32_t wider; /* this many additions, the first, have one bit more */
} cd_fp_patch;

static inline unsigned cd_fp_patch_width_at(const cd_fp_patch *patch, uint32_t i)
{
    return patch->width + (i < patch->wider);
}

static inline uint64_t cd_fp_removal(uint32_t id, uint32_t place)
{
    return (uint64_t)id << 32 | place;
}

void cd_fp_patch_free(cd_fp_patch *patch);

/* Sorts the changes, drops repeated removals and picks their codes. */
void cd_fp_patch_lay_out(cd_fp_patch *patch, const cd_fp_set *set);
/* The shortest body in which the additions are `width` bits wide on average. */
size_t cd_fp_patch_bytes(const cd_fp_patch *patch, double width);
/* Their mean width in a body of `bytes`. */
double cd_fp_patch_width(const cd_fp_patch *patch, size_t bytes);
/* `bytes` must make each wider than the set's depth, and none wider than CD_FP_MAX_WIDTH. */
void cd_fp_patch_fit(cd_fp_patch *patch, size_t bytes);
void cd_fp_patch_encode(const cd_fp_patch *patch, const cd_fp_set *set, cd_buf *body);

/* Fills an empty patch. Fails unless the body is whole, and makes sense for `set`. */
bool cd_fp_patch_decode(cd_fp_patch *patch, const cd_fp_set *set, cd_span body, cd_error *err);

/* Takes a patch that was encoded or decoded. False, and nothing changes, when out of memory. */
bool cd_fp_patch_apply(const cd_fp_patch *patch, cd_fp_set *set);

#endif
