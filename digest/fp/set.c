#include "digest/fp/set.h"

#include <stdlib.h>

#include "digest/core/mix.h"
#include "digest/core/pages.h"

enum {
    SPARE_SLOTS = 2 * CD_FP_VECTOR_SLOTS,
    POOLED_BUCKETS = 20000, /* below this, part of a huge page would be much of the set */
};

_Static_assert(CD_FP_VECTOR_SLOTS % CD_POOL_STEP == 0, "the pool must have each size of bucket");

static size_t cell_bytes(uint32_t room)
{
    return ((size_t)room + 1) * sizeof(cd_fp_bucket);
}

static bool set_cell_room(cd_fp_set *set, uint32_t room)
{
    enum { LINE_BYTES = 64 };
    char *memory = cd_pages_new(cell_bytes(room));
    if (!memory)
        return false;
    void *cells = memory + -(uintptr_t)memory % LINE_BYTES % sizeof *set->cells;
    if (set->cells)
        memcpy(cells, set->cells, set->buckets * sizeof *set->cells);
    cd_pages_free(set->cell_memory, cell_bytes(set->cell_room));
    set->cells = cells;
    set->cell_memory = memory;
    set->cell_room = room;
    return true;
}

cd_fp_set *cd_fp_set_new(uint32_t buckets)
{
    cd_fp_set *set = calloc(1, sizeof *set);
    if (!set)
        return NULL;
    if (!set_cell_room(set, buckets)) {
        free(set);
        return NULL;
    }
    set->buckets = buckets;
    return set;
}

void cd_fp_set_free(cd_fp_set *set)
{
    if (!set)
        return;
    for (uint32_t i = 0; i < set->buckets; i++)
        cd_pool_abandon(set->cells[i].slots);
    cd_pool_free(&set->pool);
    cd_pages_free(set->cell_memory, cell_bytes(set->cell_room));
    free(set);
}

void cd_fp_set_prefetch(const cd_fp_set *set, const cd_key *keys, size_t count)
{
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(cd_fp_bucket_at(set, cd_fp_bucket_id(set, cd_key_half(&keys[i], 0))));
    for (size_t i = 0; i < count; i++)
        cd_fp_bucket_prefetch(cd_fp_bucket_at(set, cd_fp_bucket_id(set, cd_key_half(&keys[i], 0))));
}

/* Slots. */

static uint32_t slot_of(uint32_t id, cd_fp fp)
{
    const unsigned depth = cd_fp_depth(id);
    if (cd_fp_width(fp) > depth + CD_FP_MAX_TAIL_BITS)
        fp = cd_fp_of(fp, depth + CD_FP_MAX_TAIL_BITS);
    return cd_fp_tail(id, fp);
}

static void give_back(cd_fp_set *set, uint32_t *slots, uint32_t room)
{
    uint32_t moved;
    if (cd_pool_give_back(&set->pool, slots, room, &moved))
        set->cells[moved].slots = slots;
}

/* Makes room for more than `count`. Any bucket's slots may move. */
static bool set_room(cd_fp_set *set, cd_fp_bucket *bucket, uint32_t count)
{
    const uint32_t room = count / CD_FP_VECTOR_SLOTS * CD_FP_VECTOR_SLOTS + CD_FP_VECTOR_SLOTS;
    uint32_t *slots = cd_pool_take(&set->pool, room, (uint32_t)(bucket - set->cells),
                                   set->buckets >= POOLED_BUCKETS);
    if (!slots)
        return false;
    uint32_t *old_slots = bucket->slots;
    const uint32_t old_room = bucket->room;
    if (old_slots)
        memcpy(slots, old_slots, bucket->count * sizeof *slots);
    for (uint32_t i = bucket->count; i < room; i++)
        slots[i] = CD_FP_VACANT;
    bucket->slots = slots;
    bucket->room = room;
    give_back(set, old_slots, old_room);
    return true;
}

/* If memory is short, the bucket keeps its larger block. */
static void shrink(cd_fp_set *set, cd_fp_bucket *bucket)
{
    if (bucket->room > bucket->count + bucket->count / 16 + SPARE_SLOTS)
        set_room(set, bucket, bucket->count);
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
    CD_ASSERT(set->count > 0 && set->retired >= (slot & CD_FP_RETIRED));
    set->count--;
    set->retired -= slot & CD_FP_RETIRED;
    set->total_width -= cd_fp_width(fp);
    set->sum -= cd_mix(fp);
}

bool cd_fp_set_fill(cd_fp_set *set, uint32_t id, const uint32_t *slots, uint32_t count)
{
    cd_fp_bucket *bucket = cd_fp_bucket_at(set, id);
    if (!set_room(set, bucket, count))
        return false;
    memcpy(bucket->slots, slots, count * sizeof *slots);
    bucket->count = count;
    cd_fp_bucket_reindex(bucket);
    uint64_t total_width = 0;
    uint64_t sum = 0;
    for (uint32_t i = 0; i < count; i++) {
        const cd_fp fp = cd_fp_in_slot(id, slots[i]);
        total_width += cd_fp_width(fp);
        sum += cd_mix(fp);
    }
    set->count += count;
    set->total_width += total_width;
    set->sum += sum;
    return true;
}

bool cd_fp_set_append(cd_fp_set *set, cd_fp fp)
{
    const uint32_t id = cd_fp_bucket_id(set, fp);
    cd_fp_bucket *bucket = cd_fp_bucket_at(set, id);
    if (bucket->count == bucket->room)
        if (!set_room(set, bucket, bucket->room + bucket->room / 32))
            return false;
    const uint32_t slot = slot_of(id, fp);
    cd_fp_bucket_append(bucket, slot);
    count_in(set, id, slot);
    return true;
}

void cd_fp_set_erase(cd_fp_set *set, uint32_t id, uint32_t place)
{
    cd_fp_bucket *bucket = cd_fp_bucket_at(set, id);
    count_out(set, id, bucket->slots[place]);
    cd_fp_bucket_erase(bucket, place);
    shrink(set, bucket);
}

void cd_fp_set_trim(cd_fp_set *set, uint32_t id)
{
    cd_fp_bucket *bucket = cd_fp_bucket_at(set, id);
    if (bucket->count <= CD_FP_MAX_BUCKET)
        return;
    while (bucket->count > CD_FP_MAX_BUCKET)
        count_out(set, id, bucket->slots[--bucket->count]);
    cd_fp_bucket_reindex(bucket);
    shrink(set, bucket);
}

/*
 * Splitting and merging. Where memory is short they are skipped. Every answer is still right, and
 * the sum, which covers the number of buckets, makes the reader ask for a full digest.
 */

static bool split(cd_fp_set *set)
{
    if (set->buckets == set->cell_room)
        if (!set_cell_room(set, set->buckets + set->buckets / 4 + 1))
            return false;
    cd_fp_bucket *lower = cd_fp_bucket_at(set, set->buckets);
    cd_fp_bucket *upper = cd_fp_bucket_at(set, 2 * set->buckets + 1);
    const uint32_t count = lower->count;
    uint32_t leaving = 0;
    for (uint32_t i = 0; i < count; i++) {
        if (lower->slots[i] << 1 >> 2 == 0)
            return false; /* a fingerprint with no tail belongs to neither half */
        leaving += lower->slots[i] >> 31;
    }
    if (!set_room(set, upper, leaving))
        return false;
    lower->count = 0;
    for (uint32_t i = 0; i < count; i++) {
        const uint32_t slot = lower->slots[i];
        cd_fp_bucket *half = slot >> 31 ? upper : lower;
        half->slots[half->count++] = slot >> 1 << 2 | (slot & CD_FP_RETIRED);
    }
    cd_fp_bucket_reindex(lower);
    cd_fp_bucket_reindex(upper);
    shrink(set, lower);
    set->buckets++;
    return true;
}

static uint32_t slot_in_parent(cd_fp_set *set, uint32_t id, uint32_t slot)
{
    const uint32_t moved = slot_of(id / 2, cd_fp_in_slot(id, slot)) | (slot & CD_FP_RETIRED);
    count_out(set, id, slot);
    count_in(set, id / 2, moved);
    return moved;
}

static bool merge(cd_fp_set *set)
{
    const uint32_t id = set->buckets - 1;
    cd_fp_bucket *lower = cd_fp_bucket_at(set, 2 * id);
    cd_fp_bucket *upper = cd_fp_bucket_at(set, 2 * id + 1);
    if (!set_room(set, lower, lower->count + upper->count))
        return false;
    for (uint32_t i = 0; i < lower->count; i++)
        lower->slots[i] = slot_in_parent(set, 2 * id, lower->slots[i]);
    for (uint32_t i = 0; i < upper->count; i++)
        lower->slots[lower->count++] = slot_in_parent(set, 2 * id + 1, upper->slots[i]);
    cd_fp_bucket_reindex(lower);
    give_back(set, upper->slots, upper->room);
    *upper = (cd_fp_bucket){0};
    set->buckets--;
    cd_fp_set_trim(set, id);
    return true;
}

void cd_fp_set_split(cd_fp_set *set, uint32_t most)
{
    for (; most > 0 && set->count > (uint64_t)CD_FP_MAX_LOAD * set->buckets; most--)
        if (!split(set))
            break;
}

void cd_fp_set_merge(cd_fp_set *set)
{
    while (set->count < CD_FP_MIN_LOAD * (set->buckets - 1))
        if (!merge(set))
            break;
    if (set->buckets < set->cell_room / 2)
        set_cell_room(set, set->buckets + set->buckets / 4);
}

/* Retired fingerprints. */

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

unsigned cd_fp_set_revive(cd_fp_set *set, uint64_t key_bits)
{
    const uint32_t id = cd_fp_bucket_id(set, key_bits);
    const cd_fp_bucket *bucket = cd_fp_bucket_at(set, id);
    const uint32_t place = cd_fp_bucket_next_retired(bucket, cd_fp_tail(id, key_bits), 0);
    if (place == bucket->count)
        return 0;
    bucket->slots[place] ^= CD_FP_RETIRED;
    set->retired--;
    return cd_fp_width(cd_fp_in_slot(id, bucket->slots[place]));
}
