/*
 * After a change in bulk, such as the load at start, a new set is built beside the published one,
 * a slice at a time. It goes out as a full digest if that can be paid for, or is free.
 */
#include <math.h>

#include "digest/core/wire.h"
#include "digest/fp/source.h"

enum { KEYS_PER_SLICE = 16384, BULK = 1 << 16 };

static size_t live_of(const cd_fp_source *s)
{
    return cd_keyset_count(s->inputs->keys);
}

static uint64_t strays_of(const cd_fp_source *s)
{
    return (uint64_t)cd_fp_stray_additions(s) + cd_fp_stray_removals(s);
}

static unsigned width_for(const cd_fp_source *s)
{
    return (unsigned)lround(log2(cd_fp_objects(s))) + CD_FP_FREE_RARITY;
}

static void drop(cd_fp_source *s)
{
    cd_fp_set_free(s->next);
    s->next = NULL;
}

static void start(cd_fp_source *s)
{
    drop(s);
    s->next = cd_fp_set_new((uint32_t)(live_of(s) / CD_FP_MAX_LOAD + 1));
    s->next_width = width_for(s);
    s->next_shards = 0;
}

static bool is_whole(const cd_fp_source *s)
{
    return s->next && s->next_shards == CD_SHARDS;
}

/* If memory is short, the sweep does the job instead. */
static void insert(cd_fp_source *s, const cd_key *key)
{
    const uint64_t key_bits = cd_key_half(key, 0);
    if (s->next && cd_fp_set_append(s->next, cd_fp_of(key_bits, s->next_width))) {
        cd_fp_set_split(s->next, 1);
        cd_fp_set_trim(s->next, cd_fp_bucket_id(s->next, key_bits));
    } else {
        drop(s);
    }
}

/* No tag may be two eras old when the next begins. */
static void take_in(void *source, const cd_entry *entry)
{
    cd_fp_source *s = source;
    cd_entry current;
    cd_fp_set_tag(&current, cd_fp_tag_of(s, entry));
    if (current.tag != entry->tag)
        cd_keyset_find(s->inputs->keys, &entry->key)->tag = current.tag;
    insert(s, &entry->key);
}

static bool build_slice(cd_fp_source *s)
{
    for (size_t keys = 0; s->next && !is_whole(s) && keys < KEYS_PER_SLICE; s->next_shards++)
        keys += cd_keyset_visit(s->inputs->keys, s->next_shards, take_in, s);
    return s->next && !is_whole(s);
}

bool cd_fp_rebuild_work(void *source)
{
    cd_fp_source *s = source;
    if (!s->next && live_of(s) + s->set->count < BULK)
        return false;
    const uint64_t strays = strays_of(s);
    if (strays < BULK / 2)
        drop(s);
    else if (s->next ? width_for(s) > s->next_width + 1 : strays >= BULK)
        start(s);
    return build_slice(s);
}

bool cd_fp_rebuild_now(cd_fp_source *s)
{
    const uint64_t strays = strays_of(s);
    if (!s->next && strays < BULK && 2 * strays <= live_of(s))
        return false;
    if (!s->next || width_for(s) > s->next_width + 1)
        start(s);
    while (build_slice(s))
        continue;
    return is_whole(s);
}

void cd_fp_rebuild_add(cd_fp_source *s, const cd_key *key)
{
    if (s->next && cd_key_shard(key) < s->next_shards)
        insert(s, key);
}

void cd_fp_rebuild_remove(cd_fp_source *s, const cd_key *key)
{
    uint32_t id;
    uint32_t place;
    if (s->next && cd_key_shard(key) < s->next_shards &&
        cd_fp_set_find(s->next, cd_fp_of(cd_key_half(key, 0), s->next_width), &id, &place))
        cd_fp_set_erase(s->next, id, place);
}

bool cd_fp_rebuild_draft(cd_fp_source *s, cd_update *draft)
{
    if (!is_whole(s))
        return false;
    /* The shape leaves out a few bytes of header, and a bit that marks some tails' lengths. */
    const double bits = (double)cd_fp_copy_ops.shape(s->next).size_bits + s->next->count;
    if (bits + 16 * CD_WIRE_FULL_FRAMING_BYTES > draft->available_bits)
        return false;
    cd_fp_set_merge(s->next);
    cd_fp_copy_ops.encode(s->next, &draft->body);
    draft->full = s->drafted_next = true;
    draft->model_bits = 8.0 * (double)draft->body.len;
    return true;
}

void cd_fp_rebuild_commit(cd_fp_source *s)
{
    cd_fp_set_free(s->set);
    s->set = s->next;
    s->next = NULL;
    s->era ^= 1;
    s->era_width = s->next_width;
    memset(s->keys_by_width, 0, sizeof s->keys_by_width);
    s->keys_by_width[s->era_width] = (uint32_t)live_of(s);
    cd_backlog_clear(&s->additions);
    cd_backlog_clear(&s->removals);
}
