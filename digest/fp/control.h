/*
 * The controller of cab-fp. Like CAB it seeks the least FP + (M - 1)·FN within the budget.
 *
 * It puts a price on a bit, in units of that excess. At a given price, the best width and the best
 * pace for additions and for removals each follow on their own. The price is then the lowest at
 * which they fit the budget. doc/cab-fp.md has the reasoning.
 */
#ifndef CABDIGEST_FP_CONTROL_H
#define CABDIGEST_FP_CONTROL_H

#include "digest/fp/backlog.h"

/* A width of log2(objects) + r gives false positives on 2^-r of absent keys. These bound r. */
enum { CD_FP_MIN_RARITY = 2, CD_FP_MAX_RARITY = 16 };

/* Counts over one period between decisions, or faded counts over all. */
typedef struct cd_fp_evidence {
    double requests;
    double misses;
    double sent;       /* fingerprints */
    double removed;    /* likewise */
    double place_bits; /* what those took, beyond naming their buckets */
    double departures; /* of keys, sent or not */
    cd_shadows additions;
    cd_shadows removals;
} cd_fp_evidence;

typedef struct cd_fp_terms {
    double target_bits; /* to spend on each request */
    double miss_penalty;
    bool framed;      /* false under the paper's accounting */
    double objects;   /* that the cache has, or will once it is full */
    double published; /* fingerprints that readers hold */
    double buckets;
    unsigned addition_batches; /* how many sizes of batch may be chosen */
    unsigned removal_batches;
} cd_fp_terms;

typedef struct cd_fp_choice {
    cd_pacing additions;
    cd_pace removals;
    double width;    /* of a fingerprint */
    double price;    /* of a bit */
    double bits;     /* that it should spend on each request */
    double exposure; /* the misses that a fingerprint meets in its life */
} cd_fp_choice;

/* Adds a period to what is known, and lets the past fade. */
void cd_fp_learn(cd_fp_evidence *known, const cd_fp_evidence *period, double objects);

/* The requests from one decision to the next. */
uint32_t cd_fp_period(const cd_fp_evidence *known, double objects);

cd_fp_choice cd_fp_choose(const cd_fp_evidence *known, const cd_fp_terms *terms);

/* Estimates of a patch's parts. */
double cd_fp_additions_bits(double count, double width);
double cd_fp_removals_bits(const cd_fp_evidence *known, double count, double buckets);
double cd_fp_framing_bits(double body_bits, bool framed);

#endif
