/*
 * Applies purges to nginx, by deleting or expiring the files of its caches. A purge is done once
 * the module's workers have seen it, and so will store nothing older, and once all the files that
 * they had stored by then have been read and dealt with.
 */
#ifndef PLUGIN_NGINX_CACHE_APPLIER_H
#define PLUGIN_NGINX_CACHE_APPLIER_H

#include "plugin/nginx/cache/watcher.h"

typedef struct nginx_cache {
    const nginx_zone *zone;
    nginx_index *index;
    nginx_watcher *watcher;
} nginx_cache;

/* Ends the resync that the caches' first scans make, and tells the host if they found nothing. */
void nginx_caches_end_resync(const plugin_host *host, const nginx_cache *caches, size_t count);

typedef struct nginx_applier nginx_applier;

/* It reads the caches and their count afresh at each call. NULL when out of memory. */
nginx_applier *nginx_applier_new(const plugin_host *host, const nginx_cache *caches,
                                 const size_t *count);
/* Accepts NULL. The loop must run on after it. */
void nginx_applier_free(nginx_applier *a);
/* The caches are being replaced, so the purges that are under way must begin again. */
void nginx_applier_restart(nginx_applier *a);

/* As a plugin's apply_purge. It calls the host's purge_done itself. */
purge_response nginx_applier_apply(nginx_applier *a, const cd_purge *purge);
/* The workers have seen the purges up to this number. At first, that is all of them. */
void nginx_applier_set_seen(nginx_applier *a, uint64_t number);

/* As an index's owner's `covered`. */
void nginx_applier_take_covered(void *applier, const nginx_zone *zone, const cd_key *name,
                                cd_cover cover);

/* Retries what has failed, or had to wait. */
void nginx_applier_poll(nginx_applier *a);
void nginx_applier_diagnose(const nginx_applier *a, json_t *findings);

#endif
