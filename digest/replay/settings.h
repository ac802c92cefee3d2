/* digest-replay's command line. */
#ifndef REPLAY_SETTINGS_H
#define REPLAY_SETTINGS_H

#include "digest/replay/log/trace.h"
#include "digest/util/options.h"

enum { MAX_VALUES = 64 };

/* The values of an option that takes several, separated by commas. */
typedef struct value_list {
    union {
        uint64_t count;
        double number;
        const char *name;
    } values[MAX_VALUES];
    size_t count;
} value_list;

typedef struct replay_settings {
    char **paths;
    size_t path_count;
    trace_settings trace;
    value_list capacities; /* none: choose from the log */
    value_list budgets;
    value_list strategies; /* none: all that the log allows */
    const char *policy;
    const char *accounting;
    double miss_penalty;
    double idle_rate;
    bool json;
    bool help;
    bool version;
} replay_settings;

bool settings_parse(replay_settings *settings, int argc, char **argv, cd_error *err);
void settings_print_help(FILE *out);

#endif
