/*
 * The tracker follows the cache's events. It knows which fingerprints readers hold, and which
 * changes they have yet to be sent. Most unsent changes are queued in its two backlogs. The rest
 * are unqueued: they were held back or overflowed a backlog, or the set has outgrown their width.
 */
#ifndef CABDIGEST_FP_TRACKER_H
#define CABDIGEST_FP_TRACKER_H

#include "digest/core/kind.h"
#include "digest/fp/backlog.h"
#include "digest/fp/set.h"

/* What an entry's tag holds. */
typedef struct cd_fp_tag {
    uint32_t number : 24; /* the low bits of its change's number among the additions */
    uint32_t width : 6;   /* of the fingerprint that readers hold, or 0 if they have none */
    uint32_t was_hit : 1;
    uint32_t generation : 1; /* of the full digest that `width` is from; see cd_fp_tag_of() */
} cd_fp_tag;

typedef struct cd_fp_tracker {
    const cd_source_inputs *inputs;
    cd_fp_set *set; /* what readers hold */
    uint32_t keys_by_width[64];
    unsigned narrow_width;     /* a fingerprint no wider than this should be sent again */
    unsigned generation;       /* flips with each full digest */
    unsigned generation_width; /* of every fingerprint in the last full digest */
    cd_backlog additions;
    cd_backlog removals;
    uint32_t *evicted; /* an index of the removals by key; see evicted_cell() */
    uint32_t evicted_room;
} cd_fp_tracker;

/* A full digest changes every width at once, so an entry from before it has that digest's. */
static inline cd_fp_tag cd_fp_tag_of(const cd_fp_tracker *t, const cd_entry *entry)
{
    cd_fp_tag tag;
    memcpy(&tag, &entry->tag, sizeof tag);
    if (tag.generation != t->generation) {
        tag.width = t->generation_width & 63;
        tag.generation = t->generation & 1;
    }
    return tag;
}

static inline void cd_fp_set_tag(cd_entry *entry, cd_fp_tag tag)
{
    memcpy(&entry->tag, &tag, sizeof tag);
}

/* How many objects the cache has, or will have once it is full. */
static inline double cd_fp_objects(const cd_fp_tracker *t)
{
    const size_t live = cd_keyset_count(t->inputs->keys);
    return (double)(live > t->inputs->capacity ? live : t->inputs->capacity);
}

/* The budget that prices frames and packets, or NULL under the paper's accounting. */
static inline const cd_budget *cd_fp_wire(const cd_fp_tracker *t)
{
    return t->inputs->config.accounting == CD_ACCOUNT_WIRE ? &t->inputs->budget : NULL;
}

/* Sizes the backlogs for the cache's capacity. If memory is short it fails, and stays usable. */
bool cd_fp_tracker_resize(cd_fp_tracker *t);
void cd_fp_tracker_free(cd_fp_tracker *t);

/* The events of cd_source_ops. */
void cd_fp_tracker_prefetch(const cd_fp_tracker *t, const cd_key *keys, size_t count);
void cd_fp_tracker_add(cd_fp_tracker *t, cd_entry *entry);
void cd_fp_tracker_remove(cd_fp_tracker *t, const cd_entry *entry, cd_removal why);
void cd_fp_tracker_request(cd_fp_tracker *t, const cd_key *key, cd_entry *held);

/* Records that readers now hold this key at this width. */
void cd_fp_tracker_sent(cd_fp_tracker *t, cd_entry *entry, unsigned width);
/* Records that readers now hold `set`, which has every key at `width`. Takes ownership of it. */
void cd_fp_tracker_sent_full(cd_fp_tracker *t, cd_fp_set *set, unsigned width);

uint32_t cd_fp_unqueued_additions(const cd_fp_tracker *t);
uint32_t cd_fp_unqueued_removals(const cd_fp_tracker *t);
uint64_t cd_fp_unqueued(const cd_fp_tracker *t);

#endif
