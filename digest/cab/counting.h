/*
 * The publisher's counting Bloom filter. Beside its 4-bit counters it keeps the plain filter as
 * last published, and which bits have flipped since.
 */
#ifndef CABDIGEST_COUNTING_H
#define CABDIGEST_COUNTING_H

#include "digest/cab/bloom.h"

typedef struct cd_counting {
    cd_bloom published;
    uint32_t *counters; /* eight to a word */
    uint32_t *flipped;  /* a bit for each bit that differs from `published` */
    uint32_t flips;     /* how many do */

    /* An index, so that a patch takes time in proportion to its size and not the filter's: */
    uint64_t *touched_words;  /* a bit for each word of `flipped` that may not be zero */
    uint64_t *touched_groups; /* a bit for each word of `touched_words` that is not */

    size_t warm_words;   /* how far cd_counting_warm() has come */
    size_t loaded_words; /* and cd_counting_finish_load() */
} cd_counting;

/* NULL when out of memory. */
cd_counting *cd_counting_new(uint32_t size_bits, uint32_t hashes);
void cd_counting_free(cd_counting *filter);

/*
 * Has the system supply a few more megabytes of a new, empty filter, and says whether more remain.
 * Without this, the first keys that are added pay for all of its pages at once.
 */
bool cd_counting_warm(cd_counting *filter);

/*
 * Remove only what was added. A counter that reaches 15 stays there until the filter is rebuilt:
 * it may cause a false positive, but never a false negative.
 */
void cd_counting_add(cd_counting *filter, const cd_key *key);
void cd_counting_remove(cd_counting *filter, const cd_key *key);

/* A hint that these keys are about to be tested, added or removed. */
void cd_counting_prefetch(const cd_counting *filter, const cd_key *keys, size_t key_count);

/*
 * Fills a filter that no reader has yet, faster than adding would. Other keys may be added and
 * removed meanwhile. Nothing else is valid until cd_counting_finish_load(), which does a slice
 * of its work and says whether more remains, has returned false.
 */
void cd_counting_load(cd_counting *filter, const cd_key *keys, size_t key_count);
bool cd_counting_finish_load(cd_counting *filter);

/* About how long the body of a patch with this many flips is. */
double cd_counting_patch_bits(const cd_counting *filter, uint32_t flips);

/* Both append a body that takes readers to the present state, and change nothing. */
void cd_counting_encode_patch(const cd_counting *filter, cd_buf *body);
void cd_counting_encode_full(const cd_counting *filter, cd_buf *body);

/* Records that readers now have the present state. */
void cd_counting_commit(cd_counting *filter);

#endif
