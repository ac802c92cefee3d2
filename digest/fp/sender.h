/* The sender decides whether an update is due, what goes into it, and how wide. */
#ifndef CABDIGEST_FP_SENDER_H
#define CABDIGEST_FP_SENDER_H

#include "digest/fp/collect.h"
#include "digest/fp/rebuild.h"
#include "digest/fp/tuner.h"

/* It owns the other parts. Each of them points to the tracker, and to nothing else. */
typedef struct cd_fp_sender {
    cd_fp_tracker tracker;
    cd_fp_tuner tuner;
    cd_fp_rebuild rebuild;
    cd_fp_collector collector;
    uint64_t requests_since_timer;
    double sweep_bits;  /* accrued for the sweep */
    bool drop_counted;  /* the batch that is due has been counted as a drop */
    bool prepared_full; /* the last update was the rebuild's, and not the collector's */
} cd_fp_sender;

/* The `prepare` and `commit` of cd_source_ops. */
bool cd_fp_sender_prepare(void *sender, cd_trigger trigger, cd_update *update);
void cd_fp_sender_commit(void *sender);

#endif
