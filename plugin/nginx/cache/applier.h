/* Applies purges to nginx, by deleting the files of its caches. */
#ifndef PLUGIN_NGINX_CACHE_APPLIER_H
#define PLUGIN_NGINX_CACHE_APPLIER_H

#include "plugin/nginx/cache/watcher.h"

typedef struct nginx_cache {
    const nginx_zone *zone;
    nginx_index *index;
    nginx_watcher *watcher;
} nginx_cache;

typedef struct nginx_applier nginx_applier;

/* It reads the caches and their count afresh at each call. NULL when out of memory. */
nginx_applier *nginx_applier_new(const plugin_host *host, const nginx_cache *caches,
                                 const size_t *count);
/* Accepts NULL. */
void nginx_applier_free(nginx_applier *a);

/* As a plugin's apply_purge. It calls the host's purge_applied itself. */
purge_response nginx_applier_apply(nginx_applier *a, const cd_purge *purge);
/* Deletes a URL's files, for a purge that this node saw itself. */
void nginx_applier_erase(nginx_applier *a, slice url);

/* Continues a flush, and retries what has failed. */
void nginx_applier_poll(nginx_applier *a);
void nginx_applier_diagnose(const nginx_applier *a, json_t *findings);

#endif
