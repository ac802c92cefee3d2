/* The publisher's side of cab-fp, shared by the files that make it up. */
#ifndef CABDIGEST_FP_SOURCE_H
#define CABDIGEST_FP_SOURCE_H

#include "digest/fp/control.h"
#include "digest/fp/copy.h"
#include "digest/fp/patch.h"

enum {
    CD_FP_FREE_RARITY = 10, /* of what requests do not pay for: a quiet node's changes, and loads */
    CD_FP_INDEX_BITS = 20,  /* a drafted addition's low bits say whose it is, */
    CD_FP_MAX_SENT_WIDTH = 64 - CD_FP_INDEX_BITS, /* and so no fingerprint is wider than this */
};

/* What an entry's tag holds. */
typedef struct cd_fp_tag {
    uint32_t number : 24; /* the low bits of its change's number among the additions */
    uint32_t width : 6;   /* of the fingerprint that readers hold, or 0 if they have none */
    uint32_t needed : 1;  /* it has been hit */
    uint32_t era : 1;     /* of the full digest that `width` is from; see cd_fp_tag_of() */
} cd_fp_tag;

typedef struct cd_fp_source {
    const cd_source_inputs *inputs;
    cd_fp_set *set; /* what readers hold */
    uint32_t keys_by_width[64];
    unsigned era;
    unsigned era_width; /* of every fingerprint in the last full digest */

    cd_backlog additions;
    cd_backlog removals;
    uint32_t *evicted; /* see evicted_cell() */
    uint32_t evicted_room;

    cd_fp_evidence known;
    cd_fp_evidence period; /* but for the shadows, which the backlogs have */
    uint32_t period_requests;
    cd_fp_choice choice;
    uint64_t requests_since_timer;
    bool dropped; /* what is due has been counted as a drop */

    /* The sweep finds what no backlog will send, and fingerprints that have become too narrow. */
    unsigned narrow_width;
    unsigned sweep_shard;
    uint32_t sweep_bucket;
    double sweep_rate; /* in bits a request */
    double sweep_bits; /* saved up for it */

    /* After a change in bulk: all keys, ready to go out as a full digest. */
    cd_fp_set *next;
    unsigned next_width;
    unsigned next_shards; /* how many shards of the key set are in it */

    /* The draft. */
    bool drafted_next;
    cd_fp_patch patch;
    cd_list added_keys; /* two numbers for each */
    cd_list removal_numbers;
    cd_list scratch;
} cd_fp_source;

/* A full digest changes every width at once, so an entry from before it has that digest's. */
static inline cd_fp_tag cd_fp_tag_of(const cd_fp_source *s, const cd_entry *entry)
{
    cd_fp_tag tag;
    memcpy(&tag, &entry->tag, sizeof tag);
    if (tag.era != s->era) {
        tag.width = s->era_width & 63;
        tag.era = s->era & 1;
    }
    return tag;
}

static inline void cd_fp_set_tag(cd_entry *entry, cd_fp_tag tag)
{
    memcpy(&entry->tag, &tag, sizeof tag);
}

static inline bool cd_fp_framed(const cd_fp_source *s)
{
    return s->inputs->config.accounting == CD_ACCOUNT_WIRE;
}

/* How many objects the cache has, or will have once it is full. */
static inline double cd_fp_objects(const cd_fp_source *s)
{
    const size_t live = cd_keyset_count(s->inputs->keys);
    return (double)(live > s->inputs->capacity ? live : s->inputs->capacity);
}

/* kind_fp.c */

/* Records that readers now hold this key at this width. */
void cd_fp_note_sent(cd_fp_source *s, cd_entry *entry, unsigned width);

/* decide.c */

/* Chooses anew from what is known. */
void cd_fp_decide(cd_fp_source *s);
/* Learns from the period first. */
void cd_fp_end_period(cd_fp_source *s);
cd_tuning cd_fp_tuning(const void *source);

/* draft.c */

bool cd_fp_draft(void *source, cd_trigger trigger, cd_update *draft);
void cd_fp_commit(void *source);
void cd_fp_draft_addition(cd_fp_source *s, const cd_key *key);
/* What these would cost if they left now, with framing. */
double cd_fp_estimate_bits(const cd_fp_source *s, uint32_t additions, uint32_t removals,
                           double width);

/* sweep.c */

/* How many changes only the sweep will find. */
uint32_t cd_fp_stray_additions(const cd_fp_source *s);
uint32_t cd_fp_stray_removals(const cd_fp_source *s);
/* Each drafts at most `most`. Unless it is `thorough` it gives up after a slice of work. */
void cd_fp_sweep_additions(cd_fp_source *s, uint32_t most, bool thorough);
void cd_fp_sweep_removals(cd_fp_source *s, uint32_t most, bool thorough);

/* rebuild.c */

/* Starts, continues or drops `next`, as the strays call for it. Says whether work remains. */
bool cd_fp_rebuild_work(void *source);
/* Whether a full digest beats patches. If so, `next` is now whole. */
bool cd_fp_rebuild_now(cd_fp_source *s);
void cd_fp_rebuild_add(cd_fp_source *s, const cd_key *key);
void cd_fp_rebuild_remove(cd_fp_source *s, const cd_key *key);
/* Drafts `next` as a full digest, if it is whole and can be paid for. */
bool cd_fp_rebuild_draft(cd_fp_source *s, cd_update *draft);
void cd_fp_rebuild_commit(cd_fp_source *s);

#endif
