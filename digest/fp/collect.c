#include "digest/fp/collect.h"

enum { KEYS_PER_SLICE = 32768, BUCKETS_PER_SLICE = 4096 };

void cd_fp_collector_free(cd_fp_collector *c)
{
    cd_fp_patch_free(&c->patch);
    cd_buf_free(&c->added_keys);
    cd_list_free(&c->addition_numbers);
    cd_list_free(&c->removal_numbers);
}

void cd_fp_collector_clear(cd_fp_collector *c)
{
    cd_list_clear(&c->patch.additions);
    cd_list_clear(&c->patch.removals);
    cd_buf_clear(&c->added_keys);
    cd_list_clear(&c->addition_numbers);
    cd_list_clear(&c->removal_numbers);
}

static void put_addition(cd_fp_collector *c, const cd_key *key)
{
    const uint64_t high = cd_key_half(key, 0) >> CD_FP_INDEX_BITS << CD_FP_INDEX_BITS;
    cd_list_put(&c->patch.additions, high | c->added_keys.len / sizeof *key);
    cd_buf_put(&c->added_keys, key, sizeof *key);
}

/* Puts every retired fingerprint that covers the key. */
static void put_removal(cd_fp_collector *c, const cd_key *key)
{
    const uint32_t id = cd_fp_bucket_id(c->tracker->set, cd_key_half(key, 0));
    const cd_fp_bucket *bucket = cd_fp_bucket_at(c->tracker->set, id);
    const uint32_t tail = cd_fp_tail(id, cd_key_half(key, 0));
    for (uint32_t place = cd_fp_bucket_next_retired(bucket, tail, 0); place < bucket->count;
         place = cd_fp_bucket_next_retired(bucket, tail, place + 1))
        cd_list_put(&c->patch.removals, cd_fp_removal(id, place));
}

typedef struct key_sweep {
    cd_fp_collector *collector;
    uint32_t room;
} key_sweep;

static void sweep_entry(void *context, const cd_entry *entry)
{
    key_sweep *sweep = context;
    const cd_fp_tracker *t = sweep->collector->tracker;
    if (sweep->room > 0 && cd_fp_tag_of(t, entry).width <= t->narrow_width) {
        put_addition(sweep->collector, &entry->key);
        sweep->room--;
    }
}

/* Each sweep's cursor passes only what has nothing to send, since the patch may not be sent. */
static void sweep_additions(cd_fp_collector *c, uint32_t most, bool all)
{
    key_sweep sweep = {c, most};
    const unsigned start = c->sweep_shard;
    size_t keys = 0;
    for (unsigned i = 0; i < CD_SHARDS && sweep.room > 0 && (all || keys < KEYS_PER_SLICE); i++) {
        const unsigned shard = (start + i) % CD_SHARDS;
        keys += cd_keyset_visit(c->tracker->inputs->keys, shard, sweep_entry, &sweep);
        if (sweep.room == most)
            c->sweep_shard = (shard + 1) % CD_SHARDS;
    }
}

static void sweep_removals(cd_fp_collector *c, uint32_t most, bool all)
{
    const cd_fp_set *set = c->tracker->set;
    const uint32_t start = c->sweep_bucket % set->buckets;
    uint32_t room = most;
    for (uint32_t i = 0; i < set->buckets && room > 0 && (all || i < BUCKETS_PER_SLICE); i++) {
        const uint32_t id = set->buckets + (start + i) % set->buckets;
        const cd_fp_bucket *bucket = cd_fp_bucket_at(set, id);
        for (uint32_t place = 0; place < bucket->count && room > 0; place++) {
            if (bucket->slots[place] & CD_FP_RETIRED) {
                cd_list_put(&c->patch.removals, cd_fp_removal(id, place));
                room--;
            }
        }
        if (room == most)
            c->sweep_bucket = start + i + 1;
    }
}

static void mark_removals_done(cd_fp_collector *c)
{
    for (uint32_t i = 0; i < c->removal_numbers.count; i++)
        cd_backlog_mark_done(&c->tracker->removals, c->removal_numbers.at[i]);
}

bool cd_fp_collect(cd_fp_collector *c, cd_fp_scope scope, uint32_t additions, uint32_t removals)
{
    cd_fp_tracker *t = c->tracker;
    cd_fp_collector_clear(c);
    if (scope == CD_FP_BACKLOGS) {
        cd_backlog_list(&t->additions, additions, &c->addition_numbers);
        for (uint32_t i = 0; i < c->addition_numbers.count; i++)
            put_addition(c, &cd_backlog_at(&t->additions, c->addition_numbers.at[i])->key);
        cd_backlog_list(&t->removals, removals, &c->removal_numbers);
        for (uint32_t i = 0; i < c->removal_numbers.count; i++)
            put_removal(c, &cd_backlog_at(&t->removals, c->removal_numbers.at[i])->key);
    } else {
        sweep_additions(c, additions, scope == CD_FP_SWEEP_ALL);
        sweep_removals(c, removals, scope == CD_FP_SWEEP_ALL);
    }
    if (c->patch.additions.failed || c->patch.removals.failed || c->added_keys.failed)
        return false;
    if (c->patch.removals.count == 0)
        mark_removals_done(c); /* a sweep has already sent them */
    return c->patch.additions.count + c->patch.removals.count > 0;
}

bool cd_fp_collector_commit(cd_fp_collector *c)
{
    cd_fp_tracker *t = c->tracker;
    const cd_key *keys = (const cd_key *)c->added_keys.data;
    if (!cd_fp_patch_apply(&c->patch, t->set))
        return false;
    for (uint32_t i = 0; i < c->patch.additions.count; i++) {
        const uint64_t index = c->patch.additions.at[i] & ((1U << CD_FP_INDEX_BITS) - 1);
        cd_entry *entry = cd_keyset_find(t->inputs->keys, &keys[index]);
        cd_fp_tracker_sent(t, entry, cd_fp_patch_width_at(&c->patch, i));
    }
    mark_removals_done(c);
    if (t->set->retired == 0 && cd_backlog_queued(&t->removals) > 0) { /* a sweep took them all */
        cd_list_clear(&c->removal_numbers);
        cd_backlog_list(&t->removals, cd_backlog_queued(&t->removals), &c->removal_numbers);
        mark_removals_done(c);
    }
    return true;
}
