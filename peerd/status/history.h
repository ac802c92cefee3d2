/* The savings and the controller over time, for the status page. The longer it runs, the coarser
 * the samples. */
#ifndef PEERD_STATUS_HISTORY_H
#define PEERD_STATUS_HISTORY_H

#include <time.h>

#include "peerd/node/node.h"

enum { HISTORY_SAMPLES = 512 };

typedef struct history_sample {
    time_t time;
    uint64_t objects;
    cd_tuning tuning;
    cd_tally total;
    double budget_bytes;
    uint64_t served_misses;
    uint64_t hits;
} history_sample;

/* All zeros is an empty one. */
typedef struct history {
    history_sample samples[HISTORY_SAMPLES];
    size_t count;
    unsigned doublings; /* of the period between samples */
    uint64_t due_ms;
} history;

/* Takes a sample if one is due. */
void history_tick(history *h, const node *n);

/* An array of samples, oldest first. Their counters are running totals. */
json_t *history_json(const history *h);

#endif
