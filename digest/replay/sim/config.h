/* What to simulate. */
#ifndef REPLAY_CONFIG_H
#define REPLAY_CONFIG_H

#include "digest/replay/sim/workload.h"

enum { MAX_VALUES = 64, MAX_NODES = 64 };

typedef struct cache_size {
    uint64_t amount;
    bool in_bytes; /* or else in objects */
} cache_size;

/* How requests are distributed over the nodes of a mesh. */
typedef enum spread { SPREAD_ROUND_ROBIN, SPREAD_CLIENT, SPREAD_FILE } spread;

/* The values of an option that takes several, separated by commas. */
typedef struct value_list {
    union {
        cache_size size;
        double number;
        const char *name;
    } values[MAX_VALUES];
    size_t count;
} value_list;

typedef struct sim_config {
    char **paths;
    size_t path_count;
    trace_settings trace;
    workload workload; /* played if it has requests */

    value_list policies;
    value_list capacities; /* none: choose from the log */
    uint64_t nodes;        /* 0 if not given */
    spread spread;

    value_list strategies; /* none: the usual ones that the log allows */
    value_list budgets;    /* none: DEFAULT_BUDGET_BYTES */
    value_list miss_penalties;
    const char *accounting;
    double idle_bytes_per_s;
    double hourly_period_s;
    double hourly_bits;
    uint64_t static_size_bits;
    uint64_t static_interval;

    bool timeline;
    bool staleness;
    bool charts; /* also run what the HTML report's charts need */
    uint64_t threads;
} sim_config;

#define DEFAULT_BUDGET_BYTES 2.5

/* Whether messages are charged as the paper does, and not by their bytes. */
static inline bool config_uses_model(const sim_config *config)
{
    return strcmp(config->accounting, "model") == 0;
}

#endif
