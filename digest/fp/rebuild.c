#include "digest/fp/rebuild.h"

#include <math.h>

#include "digest/core/wire.h"
#include "digest/fp/control.h"
#include "digest/fp/copy.h"

enum { KEYS_PER_SLICE = 16384, BULK = 1 << 16 };

static size_t live_keys(const cd_fp_rebuild *r)
{
    return cd_keyset_count(r->tracker->inputs->keys);
}

static unsigned wanted_width(const cd_fp_rebuild *r)
{
    return (unsigned)lround(log2(cd_fp_objects(r->tracker))) + CD_FP_DEFAULT_FPR_BITS;
}

static void abandon(cd_fp_rebuild *r)
{
    cd_fp_set_free(r->set);
    r->set = NULL;
}

static void start(cd_fp_rebuild *r)
{
    abandon(r);
    r->set = cd_fp_set_new((uint32_t)(live_keys(r) / CD_FP_MAX_LOAD + 1));
    r->width = wanted_width(r);
    r->shards = 0;
}

/* If memory is short, the rebuild is abandoned and the sweep sends the changes instead. */
static void insert(cd_fp_rebuild *r, const cd_key *key)
{
    const uint64_t key_bits = cd_key_half(key, 0);
    if (!r->set)
        return;
    if (cd_fp_set_append(r->set, cd_fp_of(key_bits, r->width))) {
        cd_fp_set_split(r->set, 1);
        cd_fp_set_trim(r->set, cd_fp_bucket_id(r->set, key_bits));
    } else {
        abandon(r);
    }
}

/* A tag has one bit for its generation, so each is brought up to date before the next begins. */
static void visit_entry(void *rebuild, const cd_entry *entry)
{
    cd_fp_rebuild *r = rebuild;
    cd_entry current;
    cd_fp_set_tag(&current, cd_fp_tag_of(r->tracker, entry));
    if (current.tag != entry->tag)
        cd_keyset_find(r->tracker->inputs->keys, &entry->key)->tag = current.tag;
    insert(r, &entry->key);
}

/* Says whether work remains. */
static bool build_slice(cd_fp_rebuild *r)
{
    for (size_t keys = 0; r->set && r->shards < CD_SHARDS && keys < KEYS_PER_SLICE; r->shards++)
        keys += cd_keyset_visit(r->tracker->inputs->keys, r->shards, visit_entry, r);
    return r->set && r->shards < CD_SHARDS;
}

bool cd_fp_rebuild_work(cd_fp_rebuild *r)
{
    if (!r->set && live_keys(r) + r->tracker->set->count < BULK)
        return false;
    const uint64_t unqueued = cd_fp_unqueued(r->tracker);
    if (unqueued < BULK / 2)
        abandon(r);
    else if (r->set ? wanted_width(r) > r->width + 1 : unqueued >= BULK)
        start(r);
    return build_slice(r);
}

bool cd_fp_rebuild_now(cd_fp_rebuild *r)
{
    const uint64_t unqueued = cd_fp_unqueued(r->tracker);
    if (!r->set && unqueued < BULK && 2 * unqueued <= live_keys(r))
        return false;
    if (!r->set || wanted_width(r) > r->width + 1)
        start(r);
    while (build_slice(r))
        continue;
    return r->set != NULL;
}

void cd_fp_rebuild_add(cd_fp_rebuild *r, const cd_key *key)
{
    if (r->set && cd_key_shard(key) < r->shards)
        insert(r, key);
}

void cd_fp_rebuild_remove(cd_fp_rebuild *r, const cd_key *key)
{
    uint32_t id;
    uint32_t place;
    if (!r->set || cd_key_shard(key) >= r->shards)
        return;
    if (cd_fp_set_find(r->set, cd_fp_of(cd_key_half(key, 0), r->width), &id, &place))
        cd_fp_set_erase(r->set, id, place);
}

bool cd_fp_rebuild_encode(cd_fp_rebuild *r, cd_update *update)
{
    if (!r->set || r->shards < CD_SHARDS)
        return false;
    /* The shape leaves out a few bytes of header, and a bit that marks some tails' lengths. */
    const double bits = (double)cd_fp_copy_ops.shape(r->set).size_bits + r->set->count;
    const double message_bits = bits + 16 * CD_WIRE_FULL_FRAMING_BYTES;
    if (cd_budget_price_bits(&r->tracker->inputs->budget, message_bits) > update->available_bits)
        return false;
    cd_fp_set_merge(r->set);
    cd_fp_copy_ops.encode(r->set, &update->body);
    update->full = true;
    update->model_bits = 8.0 * (double)update->body.len;
    return true;
}

void cd_fp_rebuild_commit(cd_fp_rebuild *r)
{
    CD_ASSERT(r->set && r->shards == CD_SHARDS);
    cd_fp_tracker_sent_full(r->tracker, r->set, r->width);
    r->set = NULL;
}
