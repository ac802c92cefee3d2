/*
 * The CAB controller: Algorithm 1 of Cohen, Einziger and Scalosub, "Self-adjusting Advertisement of
 * Cache Indicators with Bandwidth Constraints", INFOCOM 2021. doc/internals/cab.md gives our
 * departures.
 */
#ifndef CABDIGEST_CAB_H
#define CABDIGEST_CAB_H

#include "digest/core/budget.h"

enum { CD_CAB_MIN_INTERVAL = 10 };

#define CD_CAB_MIN_BITS_PER_OBJECT 2.5
#define CD_CAB_MAX_BITS_PER_OBJECT CD_MAX_BITS_PER_OBJECT

typedef enum cd_cab_mode {
    CD_CAB_STARTING, /* no segment has ended yet */
    CD_CAB_FULL,     /* mode 1: full digests; balance false positives against false negatives */
    CD_CAB_DELTA,    /* mode 2: patches; the largest filter that the budget can keep fresh */
    CD_CAB_RETREAT,  /* mode 3: even the smallest filter costs too much to patch */
} cd_cab_mode;

typedef struct cd_cab_params {
    uint32_t capacity;   /* C, in objects */
    double budget_bits;  /* B, for each request */
    double miss_penalty; /* M */
    double framing_bits; /* what a full digest costs on top of its filter */
    double packet_bits;  /* what each packet costs on top of its payload */
} cd_cab_params;

/* What the paper calls a configuration, and the mode that chose it. */
typedef struct cd_cab_choice {
    uint32_t size_bits; /* |I| */
    uint64_t interval;  /* u, in requests */
    cd_cab_mode mode;
    uint32_t hashes; /* 0 for the number that suits the size, as in the paper */
} cd_cab_choice;

/* What one segment showed. The rates are over all of its requests. */
typedef struct cd_cab_evidence {
    uint64_t full_updates;  /* not counting one that a resize forced */
    double false_positives; /* FP */
    double false_negatives; /* FN */
    double attempted_bits;  /* BW: before policing */
} cd_cab_evidence;

cd_cab_choice cd_cab_start(const cd_cab_params *params);
cd_cab_choice cd_cab_step(const cd_cab_params *params, cd_cab_choice now,
                          const cd_cab_evidence *seen);

/* Carries a choice over to a new capacity or budget, keeping its mode and bits for each object. */
cd_cab_choice cd_cab_rescale(const cd_cab_params *params, cd_cab_choice now, uint32_t old_capacity);

/* The shortest u: the paper's 10, or more if packets are charged. */
uint64_t cd_cab_min_interval(const cd_cab_params *params);

/* T, the requests in a segment. */
uint64_t cd_cab_segment_requests(uint32_t capacity, double budget_bits);

/* The number of hashes that gives the fewest false positives. */
uint32_t cd_cab_hashes(uint32_t size_bits, uint32_t capacity);

#endif
