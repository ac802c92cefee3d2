/*
 * The collector fills a patch with unsent changes. It takes them from the tracker's backlogs, or
 * sweeps the keys and the buckets, which also finds those that are unqueued.
 */
#ifndef CABDIGEST_FP_COLLECT_H
#define CABDIGEST_FP_COLLECT_H

#include "digest/fp/patch.h"
#include "digest/fp/tracker.h"

enum {
    CD_FP_INDEX_BITS = 20, /* a collected addition's low bits are its index in `added_keys`, */
    CD_FP_MAX_SENT_WIDTH = 64 - CD_FP_INDEX_BITS, /* and so no fingerprint is wider than this */
};

typedef enum cd_fp_scope { CD_FP_BACKLOGS, CD_FP_SWEEP_SLICE, CD_FP_SWEEP_ALL } cd_fp_scope;

typedef struct cd_fp_collector {
    cd_fp_tracker *tracker;
    cd_fp_patch patch;
    cd_buf added_keys; /* an array of cd_key */
    cd_list addition_numbers;
    cd_list removal_numbers;
    unsigned sweep_shard; /* where the next sweep starts */
    uint32_t sweep_bucket;
} cd_fp_collector;

void cd_fp_collector_free(cd_fp_collector *c);

/* Fills `patch` with at most so many changes. False if there is nothing to send, or no memory. */
bool cd_fp_collect(cd_fp_collector *c, cd_fp_scope scope, uint32_t additions, uint32_t removals);
/* The patch was sent: applies it to the tracker. False, and nothing changes, without memory. */
bool cd_fp_collector_commit(cd_fp_collector *c);
/* Empties the patch. */
void cd_fp_collector_clear(cd_fp_collector *c);

#endif
