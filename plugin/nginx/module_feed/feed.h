/* peerd's side of the nginx module: it watches the zones that the module announces. */
#ifndef PLUGIN_NGINX_MODULE_FEED_FEED_H
#define PLUGIN_NGINX_MODULE_FEED_FEED_H

#include "plugin/net/ip.h"
#include "plugin/nginx/cache/applier.h"
#include "plugin/nginx/module_feed/workers.h"

extern const plugin nginx_module_plugin;

/* The lines for an nginx with the module. */
bool nginx_module_write_config(const site *where, uint16_t port, cd_buf *out);

/* What the module's first line says. */
typedef struct nginx_announcement {
    bool serves; /* some server has peerd_serve */
    enum { NGINX_IS_OFF, NGINX_IS_UNCACHED, NGINX_IS_UNBUFFERED } why_no_zones;
    nginx_zone zones[NGINX_MAX_ZONES];
    nginx_zone_use uses[NGINX_MAX_ZONES];
    size_t zone_count;
} nginx_announcement;

/* Takes what follows "module nginx". */
bool nginx_announcement_parse(slice text, nginx_announcement *announced, cd_error *err);

enum {
#define REASON(name, text, fix) NGINX_MODULE_##name,
#include "plugin/nginx/module_feed/reasons.def"
#undef REASON
    NGINX_MODULE_FETCHED,
    NGINX_MODULE_COUNTS,
};

typedef struct nginx_module_feed {
    const plugin_host *host;
    char *text; /* the last announcement, or NULL before the first */
    nginx_announcement *announced;
    cd_error fault; /* why its zones are not watched, or CD_OK */
    nginx_cache caches[NGINX_MAX_ZONES];
    size_t cache_count;
    nginx_misses misses;
    nginx_applier *applier;
    nginx_workers workers;
    bool is_resyncing;

    uint64_t fetches[NGINX_MODULE_COUNTS];
    uint64_t hits;
    uint64_t served;
    uint64_t refused;
    ip_label last_refused;
} nginx_module_feed;

void nginx_module_count(void *state, slice name, uint64_t amount);
json_t *nginx_module_status(const void *state);
void nginx_module_diagnose(const void *state, json_t *findings);

#endif
