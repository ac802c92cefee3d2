/* The connections of the workers that follow purges, and what peerd asks of them. */
#ifndef PLUGIN_NGINX_MODULE_FEED_WORKERS_H
#define PLUGIN_NGINX_MODULE_FEED_WORKERS_H

#include "plugin/api/plugin.h"
#include "plugin/nginx/cache/zone.h"

/* It starts as zeros. */
typedef struct nginx_workers {
    cd_buf list;
} nginx_workers;

void nginx_workers_free(nginx_workers *workers);
/* Takes a worker's "seen N". Its first adds it. */
void nginx_workers_take_seen(nginx_workers *workers, module_link *link, slice number);
void nginx_workers_remove(nginx_workers *workers, const module_link *link);

/* Has each say when it has seen this purge, which peerd has sent it already. */
void nginx_workers_announce(nginx_workers *workers, uint64_t number);
/* All have seen the purges up to this. */
uint64_t nginx_workers_seen(const nginx_workers *workers);

/* As an index's owner's `ask`. */
bool nginx_workers_ask(void *workers, const nginx_zone *zone, const cd_key *name, uint32_t used);

#endif
