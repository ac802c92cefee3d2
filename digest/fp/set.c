#include "digest/fp/set.h"

#include <stdlib.h>

#include "digest/mix.h"

/*
 * A lookup compares LANES slots at once. A bucket's spare room holds VACANT, a tail of 30 zeros,
 * which no lookup can match since each has its 30th bit set, and no true tail is that long.
 */
enum { LANES = 4, VACANT = 2, THIRTIETH_BIT = 4, SPARE_SLOTS = 16 };

typedef uint32_t lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

cd_fp_set *cd_fp_set_new(uint32_t buckets)
{
    cd_fp_set *set = malloc(sizeof *set);
    cd_fp_bucket *cells = calloc(buckets, sizeof *cells);
    if (!set || !cells) {
        free(set);
        free(cells);
        return NULL;
    }
    *set = (cd_fp_set){.cells = cells, .cell_room = buckets, .buckets = buckets};
    return set;
}

void cd_fp_set_free(cd_fp_set *set)
{
    if (!set)
        return;
    for (uint32_t id = set->buckets; id < 2 * set->buckets; id++)
        free(cd_fp_bucket_at(set, id)->slots);
    free(set->cells);
    free(set);
}

static uint32_t tail_of(uint32_t id, uint64_t key_bits)
{
    return (uint32_t)(key_bits << cd_fp_depth(id) >> 32) | THIRTIETH_BIT;
}

/* All ones in each lane whose slot covers the tail. x ^ -x has the bits above x's lowest one. */
static lanes covering(const uint32_t *at, uint32_t tail)
{
    const lanes slots = *(const lanes *)at & ~(uint32_t)CD_FP_RETIRED;
    return (lanes)(((slots ^ tail) & (slots ^ -slots)) == 0);
}

static bool any(lanes found)
{
    uint64_t halves[2];
    memcpy(halves, &found, sizeof halves);
    return (halves[0] | halves[1]) != 0;
}

/* No branch depends on the slots, so the wait for memory overlaps whatever comes next. */
bool cd_fp_set_test(const cd_fp_set *set, uint64_t key_bits)
{
    const uint32_t id = cd_fp_bucket_id(set, key_bits);
    const cd_fp_bucket *bucket = cd_fp_bucket_at(set, id);
    const uint32_t tail = tail_of(id, key_bits);
    lanes found = {0};
    for (uint32_t i = 0; i < bucket->count; i += LANES)
        found |= covering(bucket->slots + i, tail);
    return any(found);
}

void cd_fp_set_prefetch(const cd_fp_set *set, const cd_key *keys, size_t count)
{
    enum { SLOTS_IN_LINE = 16 };
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(cd_fp_bucket_at(set, cd_fp_bucket_id(set, cd_key_half(&keys[i], 0))));
    for (size_t i = 0; i < count; i++) {
        const cd_fp_bucket *bucket =
            cd_fp_bucket_at(set, cd_fp_bucket_id(set, cd_key_half(&keys[i], 0)));
        for (uint32_t place = 0; place < bucket->room; place += SLOTS_IN_LINE)
            __builtin_prefetch(bucket->slots + place);
    }
}

/* Slots. */

static uint32_t slot_of(uint32_t id, cd_fp fp)
{
    const unsigned depth = cd_fp_depth(id);
    if (cd_fp_width(fp) > depth + CD_FP_MAX_TAIL_BITS)
        fp = cd_fp_of(fp, depth + CD_FP_MAX_TAIL_BITS);
    return (uint32_t)(fp << depth >> 32);
}

static bool set_room(cd_fp_bucket *bucket, uint32_t room)
{
    room = room / LANES * LANES + LANES;
    uint32_t *slots = realloc(bucket->slots, room * sizeof *slots);
    if (!slots)
        return false;
    for (uint32_t i = bucket->room; i < room; i++)
        slots[i] = VACANT;
    bucket->slots = slots;
    bucket->room = room;
    return true;
}

static void count_in(cd_fp_set *set, uint32_t id, uint32_t slot)
{
    const cd_fp fp = cd_fp_in_slot(id, slot);
    set->count++;
    set->retired += slot & CD_FP_RETIRED;
    set->total_width += cd_fp_width(fp);
    set->sum += cd_mix(fp);
}

static void count_out(cd_fp_set *set, uint32_t id, uint32_t slot)
{
    const cd_fp fp = cd_fp_in_slot(id, slot);
    set->count--;
    set->retired -= slot & CD_FP_RETIRED;
    set->total_width -= cd_fp_width(fp);
    set->sum -= cd_mix(fp);
}

bool cd_fp_set_fill(cd_fp_set *set, uint32_t id, const uint32_t *slots, uint32_t count)
{
    cd_fp_bucket bucket = {.count = count, .room = count};
    if (!set_room(&bucket, count))
        return false;
    memcpy(bucket.slots, slots, count * sizeof *slots);
    *cd_fp_bucket_at(set, id) = bucket;
    cd_fp_set totals = *set; /* a copy stays in registers */
    for (uint32_t i = 0; i < count; i++)
        count_in(&totals, id, slots[i]);
    *set = totals;
    return true;
}

bool cd_fp_set_append(cd_fp_set *set, cd_fp fp)
{
    const uint32_t id = cd_fp_bucket_id(set, fp);
    cd_fp_bucket *bucket = cd_fp_bucket_at(set, id);
    if (bucket->count == bucket->room && !set_room(bucket, bucket->room + bucket->room / 8))
        return false;
    const uint32_t slot = slot_of(id, fp);
    bucket->slots[bucket->count++] = slot;
    count_in(set, id, slot);
    return true;
}

void cd_fp_set_erase(cd_fp_set *set, uint32_t id, uint32_t place)
{
    cd_fp_bucket *bucket = cd_fp_bucket_at(set, id);
    uint32_t *slot = &bucket->slots[place];
    count_out(set, id, *slot);
    memmove(slot, slot + 1, (--bucket->count - place) * sizeof *slot);
    bucket->slots[bucket->count] = VACANT;
    if (bucket->room > bucket->count + bucket->count / 8 + SPARE_SLOTS)
        set_room(bucket, bucket->count); /* if that fails, the old room serves */
}

void cd_fp_set_trim(cd_fp_set *set, uint32_t id)
{
    for (const cd_fp_bucket *bucket = cd_fp_bucket_at(set, id); bucket->count > CD_FP_MAX_BUCKET;)
        cd_fp_set_erase(set, id, bucket->count - 1);
}

/*
 * Splitting and merging. Where memory is short they are skipped. Every answer is still right, and
 * the sum, which covers the number of buckets, makes the reader ask for a full digest.
 */

static bool make_cell(cd_fp_set *set)
{
    if (set->buckets < set->cell_room)
        return true;
    const uint32_t room = set->cell_room + set->cell_room / 2 + 1;
    cd_fp_bucket *cells = realloc(set->cells, room * sizeof *cells);
    if (!cells)
        return false;
    set->cells = cells;
    set->cell_room = room;
    return true;
}

static bool split(cd_fp_set *set)
{
    const cd_fp_bucket parent = *cd_fp_bucket_at(set, set->buckets);
    uint32_t upper = 0;
    for (uint32_t i = 0; i < parent.count; i++) {
        if (parent.slots[i] << 1 >> 2 == 0)
            return false; /* a fingerprint with no tail belongs to neither half */
        upper += parent.slots[i] >> 31;
    }
    cd_fp_bucket halves[2] = {{0}};
    if (!make_cell(set) || !set_room(&halves[0], parent.count - upper) ||
        !set_room(&halves[1], upper)) {
        free(halves[0].slots);
        return false;
    }
    for (uint32_t i = 0; i < parent.count; i++) {
        const uint32_t slot = parent.slots[i];
        cd_fp_bucket *half = &halves[slot >> 31];
        half->slots[half->count++] = slot >> 1 << 2 | (slot & CD_FP_RETIRED);
    }
    free(parent.slots);
    *cd_fp_bucket_at(set, 2 * set->buckets) = halves[0];
    *cd_fp_bucket_at(set, 2 * set->buckets + 1) = halves[1];
    set->buckets++;
    return true;
}

static bool merge(cd_fp_set *set)
{
    const uint32_t id = set->buckets - 1;
    const cd_fp_bucket halves[] = {*cd_fp_bucket_at(set, 2 * id),
                                   *cd_fp_bucket_at(set, 2 * id + 1)};
    cd_fp_bucket parent = {0};
    if (!set_room(&parent, halves[0].count + halves[1].count))
        return false;
    for (uint32_t side = 0; side < 2; side++) {
        for (uint32_t i = 0; i < halves[side].count; i++) {
            const uint32_t old = halves[side].slots[i];
            const uint32_t slot =
                slot_of(id, cd_fp_in_slot(2 * id + side, old)) | (old & CD_FP_RETIRED);
            count_out(set, 2 * id + side, old);
            count_in(set, id, slot);
            parent.slots[parent.count++] = slot;
        }
        free(halves[side].slots);
    }
    *cd_fp_bucket_at(set, id) = parent;
    set->buckets--;
    cd_fp_set_trim(set, id);
    return true;
}

void cd_fp_set_split(cd_fp_set *set, uint32_t most)
{
    while (most-- > 0 && set->count > (uint64_t)CD_FP_MAX_LOAD * set->buckets && split(set))
        continue;
}

void cd_fp_set_merge(cd_fp_set *set)
{
    while (set->count < CD_FP_MIN_LOAD * (set->buckets - 1) && merge(set))
        continue;
    if (set->buckets < set->cell_room / 4) {
        cd_fp_bucket *cells = realloc(set->cells, 2 * sizeof *cells * set->buckets);
        set->cell_room = cells ? 2 * set->buckets : set->cell_room;
        set->cells = cells ? cells : set->cells;
    }
}

/* Marks. */

/*
 * A merge may have cut the fingerprint, so the longest prefix of it will do. Should that be another
 * key's, the shorter one that stays behind covers that key too.
 */
bool cd_fp_set_find(const cd_fp_set *set, cd_fp fp, uint32_t *id, uint32_t *place)
{
    *id = cd_fp_bucket_id(set, fp);
    const cd_fp_bucket *bucket = cd_fp_bucket_at(set, *id);
    const uint32_t exact = slot_of(*id, fp);
    for (uint32_t i = 0; i < bucket->count; i++) {
        if (bucket->slots[i] == exact) {
            *place = i;
            return true;
        }
    }
    unsigned longest = 0;
    for (uint32_t i = 0; i < bucket->count; i++) {
        const cd_fp held = cd_fp_in_slot(*id, bucket->slots[i]);
        const unsigned width = cd_fp_width(held);
        if (!(bucket->slots[i] & CD_FP_RETIRED) && width > longest && width < cd_fp_width(fp) &&
            width >= CD_FP_MAX_TAIL_BITS && cd_fp_covers(held, fp)) {
            longest = width;
            *place = i;
        }
    }
    return longest > 0;
}

bool cd_fp_set_retire(cd_fp_set *set, cd_fp fp)
{
    uint32_t id;
    uint32_t place;
    if (!cd_fp_set_find(set, fp, &id, &place))
        return false;
    cd_fp_bucket_at(set, id)->slots[place] |= CD_FP_RETIRED;
    set->retired++;
    return true;
}

uint32_t cd_fp_set_next_retired(const cd_fp_set *set, uint64_t key_bits, uint32_t place)
{
    const uint32_t id = cd_fp_bucket_id(set, key_bits);
    const cd_fp_bucket *bucket = cd_fp_bucket_at(set, id);
    const uint32_t tail = tail_of(id, key_bits);
    for (uint32_t first = place / LANES * LANES; first < bucket->count; first += LANES) {
        const lanes found = covering(bucket->slots + first, tail);
        for (uint32_t i = first < place ? place : first; any(found) && i < first + LANES; i++)
            if (found[i - first] & bucket->slots[i] & CD_FP_RETIRED)
                return i;
    }
    return bucket->count;
}

unsigned cd_fp_set_revive(cd_fp_set *set, uint64_t key_bits)
{
    const uint32_t id = cd_fp_bucket_id(set, key_bits);
    const cd_fp_bucket *bucket = cd_fp_bucket_at(set, id);
    const uint32_t place = cd_fp_set_next_retired(set, key_bits, 0);
    if (place == bucket->count)
        return 0;
    bucket->slots[place] ^= CD_FP_RETIRED;
    set->retired--;
    return cd_fp_width(cd_fp_in_slot(id, bucket->slots[place]));
}
