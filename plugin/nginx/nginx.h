/* nginx with stock modules: its cache directory is the feed, and it asks peerd over HTTP. */
#ifndef PLUGIN_NGINX_H
#define PLUGIN_NGINX_H

#include "plugin/common/plugin.h"
#include "plugin/nginx/cache_key.h"
#include "plugin/nginx/zone.h"

typedef struct nginx_settings {
    nginx_zone zone; /* its `dir` is empty if not given */
    nginx_keys keys;
    char *access_log;
    char *spool;
    endpoint sibling_listen; /* its port is 0 if not given */
    endpoint router;
    double deadline_s;
} nginx_settings;

extern const plugin nginx_plugin;

/* Where nginx serves the siblings. */
endpoint nginx_sibling_listen(const site *where, const nginx_settings *settings);

bool nginx_write_config(const site *where, const void *settings, cd_buf *out, cd_error *err);

#endif
