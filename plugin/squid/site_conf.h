/* The directives of the site's own squid.conf that affect the generated configuration. */
#ifndef PLUGIN_SQUID_SITE_CONF_H
#define PLUGIN_SQUID_SITE_CONF_H

#include "plugin/squid/settings.h"

/* The start of the generated file, by which it is recognised and skipped. */
#define SQUID_CONFIG_MARK "# Peering for "

typedef struct site_conf {
    bool has_access_log;
    bool uses_our_log; /* one of its access logs is the file that peerd was given */
    bool buffers_logs;
    bool changes_keys; /* by Store-ID or by rewriting URLs */
} site_conf;

/*
 * Reads squid-conf and what it includes. Without that setting, a Squid that logs in the system's
 * folder is taken to be the system's. False if there is no such file to read.
 */
bool site_conf_read(const squid_settings *settings, site_conf *out);

#endif
