/* What to simulate. */
#ifndef REPLAY_CONFIG_H
#define REPLAY_CONFIG_H

#include "digest/lease/keep.h"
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

    double ttl_s;         /* where the log gives no lifetime; 0 for none */
    double origin_time_s; /* where the log gives no time; or NOT_GIVEN */
    double delay_s;       /* between two nodes, one way */
    double collapse_s;    /* or NOT_GIVEN */
    cd_keep_rule keep;

    value_list strategies; /* none: the usual ones that the log allows */
    value_list budgets;    /* none: DEFAULT_BUDGET_BYTES */
    value_list miss_penalties;
    const char *accounting;
    double idle_bytes_per_s;
    uint64_t packet_overhead_bytes;
    double hourly_period_s;
    double hourly_bits;
    uint64_t static_size_bits;
    uint64_t static_interval;

    double origin_price_per_gb; /* or NOT_GIVEN */
    double sibling_price_per_gb;
    bool trusts_log; /* give a verdict even from a log that cannot support one */
    bool timeline;
    bool staleness;
    bool charts; /* also run what the HTML report's charts need */
    uint64_t threads;
} sim_config;

#define DEFAULT_BUDGET_BYTES 2.5

/* For an option whose absence means something else than 0. */
#define NOT_GIVEN (-1.0)

static inline bool is_given(double value)
{
    return value >= 0;
}

/* Whether messages are charged as the paper does, and not by their bytes. */
static inline bool config_uses_model(const sim_config *config)
{
    return strcmp(config->accounting, "model") == 0;
}

#endif
