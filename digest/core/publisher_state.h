/* What the three files of the publisher share. */
#ifndef CABDIGEST_PUBLISHER_STATE_H
#define CABDIGEST_PUBLISHER_STATE_H

#include "digest/core/kind.h"

struct cd_publisher {
    cd_source_inputs inputs;
    const cd_kind *kind;
    void *source;

    cd_stamp stamp;
    uint32_t published_objects;
    cd_update update;
    cd_buf out;

    cd_tally past; /* all segments before this one */
    uint64_t segments;
    uint64_t packets;
    uint32_t readers; /* now */
    bool requested;   /* since the kind last had the chance to send */
    bool purged;      /* likewise */
    unsigned sweep_shard;

    /* `now_ms` follows the caller's clock, but ignores its steps back. */
    bool clock_set;
    uint64_t caller_ms;
    uint64_t now_ms;
    uint64_t segment_start_ms;
    uint64_t last_sent_ms;
    uint64_t flush_at_ms;       /* 0 while nothing is pending */
    uint64_t requests_in_flush; /* since that was set */
};

static inline const void *cd_published_copy(const cd_publisher *pub)
{
    return pub->kind->source->published(pub->source);
}

static inline cd_tally cd_add_counters(cd_tally a, const cd_tally *b)
{
    a.requests += b->requests;
    a.hits += b->hits;
    a.false_positives += b->false_positives;
    a.false_negatives += b->false_negatives;
    a.full_digests += b->full_digests;
    a.patches += b->patches;
    a.heartbeats += b->heartbeats;
    a.drops += b->drops;
    a.sent_bits += b->sent_bits;
    a.idle_bits += b->idle_bits;
    return a;
}

/* Adjusts an automatic capacity to the number of keys. */
void cd_follow_key_count(cd_publisher *pub, bool between_segments);

#endif
