/* The values of the options in squid.c. */
#ifndef PLUGIN_SQUID_SITE_SETTINGS_H
#define PLUGIN_SQUID_SITE_SETTINGS_H

#include "plugin/api/plugin.h"

typedef struct squid_settings {
    char *store_log;
    char *access_log;
    text_list swap_states; /* in the order of the cache_dir lines */
    char *helper;
    char *conf;
    uint64_t icp_port; /* each port is 0 if not given */
    uint64_t sibling_port;
    uint64_t tls_port;
    uint64_t icp_timeout_ms;
    uint64_t hit_sample;
    endpoint manager;
} squid_settings;

/* Given a `tls_port`. */
static inline bool squid_asks_over_tls(const sibling_spec *sibling)
{
    return slice_starts(slice_of(sibling->url), "https:") && !sibling->foreign &&
           !sibling->has_plain_proxy;
}

#endif
