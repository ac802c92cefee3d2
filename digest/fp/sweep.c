/*
 * The sweep goes round the keys and the buckets for strays: changes that were held back or that
 * overflowed a backlog, and fingerprints that the set has outgrown.
 */
#include "digest/fp/source.h"

enum { KEYS_PER_SLICE = 32768, BUCKETS_PER_SLICE = 4096 };

uint32_t cd_fp_stray_additions(const cd_fp_source *s)
{
    uint32_t strays = s->keys_by_width[0] - cd_backlog_queued(&s->additions);
    for (unsigned width = 1; width <= s->narrow_width; width++)
        strays += s->keys_by_width[width];
    return strays;
}

uint32_t cd_fp_stray_removals(const cd_fp_source *s)
{
    const uint32_t queued = cd_backlog_queued(&s->removals);
    return s->set->retired > queued ? s->set->retired - queued : 0;
}

typedef struct gathering {
    cd_fp_source *source;
    uint32_t room;
} gathering;

static void gather(void *context, const cd_entry *entry)
{
    gathering *g = context;
    if (g->room > 0 && cd_fp_tag_of(g->source, entry).width <= g->source->narrow_width) {
        cd_fp_draft_addition(g->source, &entry->key);
        g->room--;
    }
}

/* The cursors pass only what has nothing to send, since a draft may come to nothing. */

void cd_fp_sweep_additions(cd_fp_source *s, uint32_t most, bool thorough)
{
    gathering g = {s, most};
    const unsigned start = s->sweep_shard;
    size_t keys = 0;
    for (unsigned i = 0; i < CD_SHARDS && g.room > 0 && (thorough || keys < KEYS_PER_SLICE); i++) {
        keys += cd_keyset_visit(s->inputs->keys, (start + i) % CD_SHARDS, gather, &g);
        if (g.room == most)
            s->sweep_shard = (start + i + 1) % CD_SHARDS;
    }
}

void cd_fp_sweep_removals(cd_fp_source *s, uint32_t most, bool thorough)
{
    const uint32_t buckets = s->set->buckets;
    const uint32_t start = s->sweep_bucket % buckets;
    uint32_t room = most;
    for (uint32_t i = 0; i < buckets && room > 0 && (thorough || i < BUCKETS_PER_SLICE); i++) {
        const uint32_t id = buckets + (start + i) % buckets;
        const cd_fp_bucket *bucket = cd_fp_bucket_at(s->set, id);
        for (uint32_t place = 0; place < bucket->count && room > 0; place++) {
            if (bucket->slots[place] & CD_FP_RETIRED) {
                cd_list_put(&s->patch.removals, cd_fp_removal(id, place));
                room--;
            }
        }
        if (room == most)
            s->sweep_bucket = start + i + 1;
    }
}
