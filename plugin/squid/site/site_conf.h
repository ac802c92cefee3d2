/* What the site's own squid.conf says that matters to peering. */
#ifndef PLUGIN_SQUID_SITE_SITE_CONF_H
#define PLUGIN_SQUID_SITE_SITE_CONF_H

#include "plugin/squid/site/refresh_pattern.h"
#include "plugin/squid/site/settings.h"

/* Unless it `is_known`, the rest is as Squid ships. */
typedef struct site_conf {
    const char *path; /* NULL if there is no file to read */
    bool is_known;
    cd_error error; /* why the file is not known, or CD_OK */

    bool has_generated_lines;
    bool checks_proofs;   /* those lines do */
    char early_rule[256]; /* "FILE:LINE: NAME" of an `allow` that ours should precede, or empty */
    bool has_access_log;
    bool uses_our_log; /* one of its access logs is the file that peerd was given */
    bool buffers_logs;
    bool rewrites_urls;
    bool bumps_tls;
    bool filters_all_reply_headers;
    bool filters_all_request_headers;
    bool is_accelerator;
    bool sends_htcp;
    bool logs_headers;
    bool collapses_requests;
    text_list cache_dirs; /* their paths */
    char pid_file[256];
    double read_timeout_s;
    double max_stale_s;
    endpoint plain_port; /* a numeric address where it takes proxy requests; port 0 if none */
    refresh_patterns patterns;
    text_list send_hit_rules;

    text_list sources;
    uint64_t sources_hash; /* of their sizes and times */
} site_conf;

/*
 * Reads squid-conf and what it includes. Without that setting, a Squid that logs in the system's
 * folder is taken to be the system's. `settings` must outlive the result.
 */
site_conf site_conf_read(const squid_settings *settings);
void site_conf_free(site_conf *conf);

/* Whether any of its files has changed since it was read. */
bool site_conf_is_outdated(const site_conf *conf);

#endif
