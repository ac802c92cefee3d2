/* peerd's settings: defaults, then the config file, then flags. */
#ifndef PEERD_CONFIG_H
#define PEERD_CONFIG_H

#include "peerd/sibling_spec.h"

typedef struct config {
    char *file;
    bool check;
    bool help;
    bool version;

    char name[MAX_NAME_LEN + 1];
    endpoint listen;
    char *socket_path;
    sibling_list siblings;
    double silence_s;

    const char *strategy;
    double budget_bytes;
    double idle_bytes_per_s;
    uint64_t capacity;
    double miss_penalty;
    double segment_s;

    uint64_t max_digest_bytes;
    uint64_t max_connections;
    uint64_t idle_timeout_s;
    uint64_t full_digests_per_minute;

    void *plugin_settings[MAX_PLUGINS]; /* in the order of plugin_at() */
} config;

/*
 * Call config_free() whether or not this succeeds. `*misused` says that the fault is in the
 * command line, not in the file.
 */
bool config_load(config *c, int argc, char **argv, bool *misused, cd_error *err);
void config_free(config *c);

void config_print_help(FILE *out);

#endif
