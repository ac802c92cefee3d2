/*
 * The controller of cab-fp. Like CAB it seeks the least FP + (M - 1)·FN within the budget.
 *
 * It puts a price on a bit, in units of that excess cost. At a given price, the best width and the
 * best batching policies for additions and for removals can each be chosen separately. It takes the
 * lowest price at which they fit the budget. doc/internals/cab-fp.md has the reasoning.
 */
#ifndef CABDIGEST_FP_CONTROL_H
#define CABDIGEST_FP_CONTROL_H

#include "digest/core/budget.h"
#include "digest/fp/backlog.h"

/* A width of log2(objects) + r gives a false-positive rate (FPR) of 2^-r. These are values of r. */
enum {
    CD_FP_MIN_FPR_BITS = 2,
    CD_FP_MAX_FPR_BITS = 16,
    CD_FP_DEFAULT_FPR_BITS = 10, /* where requests do not pay: a quiet node's changes, and loads */
};

/* Counts over one period between decisions, or their exponentially decayed sums. They are saved. */
typedef struct cd_fp_stats {
    double requests;
    double misses;
    double sent;       /* fingerprints */
    double removed;    /* likewise */
    double place_bits; /* spent on the removals' places within their buckets */
    double departures; /* of keys, sent or not */
    cd_simulation additions;
    cd_simulation removals;
} cd_fp_stats;

typedef struct cd_fp_params {
    double target_bits; /* to spend on each request */
    double miss_penalty;
    const cd_budget *wire; /* prices packets; NULL under the paper's accounting */
    double objects;        /* that the cache has, or will once it is full */
    double published;      /* fingerprints that readers hold */
    double buckets;
    unsigned addition_batches; /* how many sizes of batch may be chosen */
    unsigned removal_batches;
} cd_fp_params;

typedef struct cd_fp_choice {
    cd_batching_mix additions;
    cd_batching removals;
    double width;           /* of a fingerprint */
    double price;           /* of a bit */
    double bits;            /* that it should spend on each request */
    double lifetime_misses; /* lookups of absent keys while one fingerprint is held */
} cd_fp_choice;

/* Decays `stats`, and adds a period to them. */
void cd_fp_learn(cd_fp_stats *stats, const cd_fp_stats *period, double objects);

/* The requests from one decision to the next. */
uint32_t cd_fp_period(const cd_fp_stats *stats, double objects);

cd_fp_choice cd_fp_choose(const cd_fp_stats *stats, const cd_fp_params *params);

/* Estimates of a patch's parts. */
double cd_fp_additions_bits(double count, double width);
double cd_fp_removals_bits(const cd_fp_stats *stats, double count, double buckets);
/* The frame and the packets. Nothing if `wire` is NULL. */
double cd_fp_framing_bits(double body_bits, const cd_budget *wire);

#endif
