/* peerd's settings: defaults, then the config file, then flags. */
#ifndef PEERD_CONFIG_H
#define PEERD_CONFIG_H

#include "peerd/config/networks.h"
#include "peerd/config/secrets.h"
#include "peerd/config/sibling_spec.h"

/* What a reload replaces. */
typedef struct live_config {
    sibling_list siblings;
    sibling_list sibling_names; /* each stands for all the addresses of its URL's host */
    double resolve_s;
    double silence_s;
    double poll_s;
    double zone_cost;
    uint64_t drain_bytes_per_s;

    double budget_bytes;
    double idle_bytes_per_s;
    uint64_t packet_overhead_bytes;
    uint64_t full_digests_per_minute;
    uint64_t purge_hold_s;
    uint64_t max_purges;

    char *secret_file;
    secrets secrets; /* from config_validate() */
    char *purge_token_file;
    secrets purge_tokens; /* likewise */
    network_list allow;
    network_list allow_proxied;
    network_list stock_peers;
    bool insecure;
} live_config;

/* Either may be -1, for "leave it". */
typedef struct file_owner {
    uid_t user;
    gid_t group;
} file_owner;

typedef struct config {
    char *file;
    bool check;
    bool help;
    bool version;
    live_config live;

    char name[MAX_NAME_LEN + 1];
    char zone[MAX_NAME_LEN + 1]; /* empty if it is not set */
    endpoint listen;
    endpoint plain_listen; /* port 0 if there is none */
    char *socket_path;
    file_owner socket_owner;
    mode_t socket_mode;
    char *state_dir;
    char *tls_cert;
    char *tls_key;
    char *tls_ca;

    const char *strategy;
    uint64_t capacity;
    double miss_penalty;
    double segment_s;

    double collapse_s;
    cd_keep_rule keep;

    bool purge_siblings;
    uint64_t purge_log_bytes;
    bool flushes_after_missed_purges;
    char generation[MAX_GENERATION_LEN + 1]; /* empty if it is not set */
    on_empty_rule on_empty;
    char tag_header[MAX_NAME_LEN + 1];

    uint64_t max_digest_bytes;
    uint64_t max_connections;
    uint64_t idle_timeout_s;

    void *plugin_settings[MAX_PLUGINS]; /* in the order of plugin_at() */
    text_list fixed;                    /* "key=value" for all that a reload cannot change */
} config;

/*
 * Call config_free() whether or not this succeeds. `*misused` says that the fault is in the
 * command line, not in the file.
 */
bool config_load(config *c, int argc, char **argv, bool *misused, cd_error *err);
/* The same from a file alone, and from a list of "key=value". */
bool config_load_file(config *c, const char *file, cd_error *err);
bool config_load_settings(config *c, const text_list *settings, cd_error *err);
void config_free(config *c);

/* For a program that takes its `own` flags and peerd's. `settings` gets those as "key=value". */
bool config_collect_flags(const option_group *own, int argc, char **argv, int *first_operand,
                          text_list *settings, cd_error *err);
/* NULL if there is no such key. */
const option *config_option(slice name);

/* All but `plain` and the siblings. `socket_path` is the absolute one. */
site config_site(const config *c, const char *socket_path);

void config_print_help(FILE *out);

#endif
