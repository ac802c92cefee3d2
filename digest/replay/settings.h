/* digest-replay's command line. */
#ifndef REPLAY_SETTINGS_H
#define REPLAY_SETTINGS_H

#include "digest/replay/workload.h"

enum { MAX_VALUES = 64, MAX_NODES = 64 };

typedef struct cache_size {
    uint64_t amount;
    bool in_bytes; /* or else in objects */
} cache_size;

/* How requests are dealt to the nodes of a mesh. */
typedef enum spread { SPREAD_ROUND_ROBIN, SPREAD_CLIENT, SPREAD_FILE } spread;

const char *spread_name(size_t i);

/* The values of an option that takes several, separated by commas. */
typedef struct value_list {
    union {
        cache_size size;
        double number;
        const char *name;
    } values[MAX_VALUES];
    size_t count;
} value_list;

typedef struct replay_settings {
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
    bool json;
    bool csv;
    char *html_path;
    uint64_t threads;
    bool help;
    bool version;
} replay_settings;

#define DEFAULT_BUDGET_BYTES 2.5

/* Refuses what is wrong whatever the log holds. Release the settings either way. */
bool settings_parse(replay_settings *settings, int argc, char **argv, cd_error *err);
void settings_release(replay_settings *settings);
void settings_print_help(FILE *out);

/* Whether messages are charged as the paper does, and not by their bytes. */
bool settings_use_model(const replay_settings *settings);

#endif
