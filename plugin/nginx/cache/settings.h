/* The nginx-* options. */
#ifndef PLUGIN_NGINX_CACHE_SETTINGS_H
#define PLUGIN_NGINX_CACHE_SETTINGS_H

#include "plugin/api/plugin.h"
#include "plugin/nginx/cache/cache_key.h"
#include "plugin/nginx/cache/zone.h"

typedef struct nginx_settings {
    nginx_zones zones;
    nginx_keys keys;
    char *access_log;
    char *spool;
    endpoint sibling_listen; /* its port is 0 if not given */
    endpoint router;
    double deadline_s;
} nginx_settings;

/* Where nginx serves the siblings. */
static inline endpoint nginx_sibling_listen(const site *where, const nginx_settings *settings)
{
    endpoint beside_peerd = where->listen;
    beside_peerd.port = DEFAULT_PROXY_PORT;
    return settings->sibling_listen.port ? settings->sibling_listen : beside_peerd;
}

#endif
