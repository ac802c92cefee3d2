/* The plugin's state, which its routes and its checks share. */
#ifndef PLUGIN_NGINX_BY_CONFIG_FEED_H
#define PLUGIN_NGINX_BY_CONFIG_FEED_H

#include "plugin/api/sibling_addresses.h"
#include "plugin/api/tail.h"
#include "plugin/nginx/by_config/access.h"
#include "plugin/nginx/by_config/access_log.h"
#include "plugin/nginx/cache/applier.h"

#define NGINX_ROUTES "/v1/nginx"

typedef struct nginx_traffic {
    uint64_t logged_hits;
    uint64_t logged_hits_unknown; /* on a key that has no file */
    uint64_t logged_misses;
    uint64_t other_zone; /* objects that had hits and have no file */
    uint64_t selected;   /* misses for which we had a sibling */
    uint64_t fetches[NGINX_FETCH_KINDS];
    uint64_t asked; /* misses that nginx brought to us */
    uint64_t first_asked_ms;
    uint64_t served;  /* requests of siblings for which we had the object */
    uint64_t refused; /* requests to the siblings' port from elsewhere */
    char last_refused[INET6_ADDRSTRLEN];
} nginx_traffic;

enum { NGINX_RECENT_HITS = 4096 };

/* Most log lines repeat a hit of the same second. Remembering it saves two MD5s a line. */
typedef struct nginx_recent_hit {
    uint64_t key_hash;
    uint32_t second;
    cd_key url;
} nginx_recent_hit;

typedef struct nginx_purges {
    cd_buf log_path;
    tail *log;
    uint64_t history_from_s; /* older lines were read by an earlier run */
    cd_lru logged;           /* the URLs of the last lines */
    nginx_applier *applier;
} nginx_purges;

typedef struct nginx_feed {
    const plugin_host *host;
    const nginx_settings *settings;
    nginx_cache caches[NGINX_MAX_ZONES];
    size_t cache_count;
    sibling_addresses addresses;
    nginx_access access;
    tail *access_log;
    nginx_misses misses;
    nginx_purges purges;
    nginx_traffic traffic;
    nginx_recent_hit recent[NGINX_RECENT_HITS];
    cd_lru in_other_zone; /* the URLs last counted in traffic.other_zone */
} nginx_feed;

/* The sums over all zones, and the last zone's example of each fault. */
nginx_index_metrics nginx_feed_totals(const nginx_feed *f);

/* Counts what became of a miss for which a sibling was selected. `url` is NULL if it is unknown. */
void nginx_count_fetch(nginx_feed *f, nginx_fetch fetch, const cd_key *url);

/* Start it after the caches, and stop it whether or not it started. False when out of memory. */
bool nginx_purges_start(nginx_feed *f);
void nginx_purges_stop(nginx_feed *f);
/* Says whether more work remains. */
bool nginx_purges_poll(nginx_feed *f, bool is_access_log_read);
/* Takes the PURGEs that nginx has answered by now, before a decision that may depend on them. */
void nginx_purges_catch_up(nginx_feed *f);
/* Takes a PURGE from the access log. A configuration from release 0.1 has no purge log. */
void nginx_purges_take_request(nginx_feed *f, const nginx_request *request);

extern const plugin_route nginx_routes[];

bool nginx_write_config(const site *where, const void *settings, cd_buf *out, cd_error *err);
json_t *nginx_status(const void *state);
void nginx_diagnose(const void *state, json_t *findings);

#endif
