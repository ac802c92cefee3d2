/*
 * A synthetic web workload, for someone with no log. It mixes a catalogue of lasting popularity,
 * news that is popular for a while, and objects that are asked for once.
 */
#ifndef REPLAY_WORKLOAD_H
#define REPLAY_WORKLOAD_H

#include "digest/replay/log/trace.h"

enum { WORKLOAD_RATE = 100 };

typedef struct workload {
    uint64_t requests;
    uint64_t objects; /* in the catalogue */
    double skew;      /* Zipf's exponent over the catalogue */
    uint64_t seed;
} workload;

/* The `index`th request, at `rate` a second. It depends on nothing else. */
request workload_request(const workload *w, double rate, uint64_t index);

#endif
