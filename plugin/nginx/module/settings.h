/* The module's configuration. */
#ifndef PLUGIN_NGINX_MODULE_SETTINGS_H
#define PLUGIN_NGINX_MODULE_SETTINGS_H

#include "plugin/client/hit_sampler.h"
#include "plugin/net/ip.h"
#include "plugin/nginx/api.h"
#include "plugin/nginx/cache/mesh_url.h"

extern ngx_module_t ngx_http_peerd_module;

/* A proxy_cache_path that some location with `peerd on` uses. */
typedef struct shared_zone {
    ngx_http_file_cache_t *cache;
    char name[NGINX_MAX_ZONE_LEN + 1];
    nginx_url_forms forms;
    char keys[NGINX_MAX_KEYS_LEN + 1]; /* of its locations, for doctor to compare */
    bool has_default_key;
    bool uses_stale; /* some location may use an expired entry, whatever its headers say */
} shared_zone;

typedef struct main_settings {
    ngx_str_t socket;
    ngx_str_t site;
    ngx_str_t tls_ca;
    ngx_msec_t timeout_ms;
    ngx_msec_t sibling_timeout_ms;

    nginx_base base; /* from `site` */
    shared_zone *zones[NGINX_MAX_ZONES];
    size_t zone_count;
    bool is_on;                       /* in some block */
    bool has_unbuffered;              /* such a location has a cache, and does not buffer */
    const ngx_module_t *slice_module; /* NULL if this nginx has none */
    bool takes_purges;
    bool serves;
    bool serves_tls;
    struct ngx_ssl_s *tls_client; /* with `tls_ca` */
    ngx_shm_zone_t *downloads;    /* of arriving.c, if it serves */
    /* Where `peerd_serve` listens, unless on a wildcard. Siblings know this node by these. */
    ip_address own[2];
    size_t own_count;
} main_settings;

typedef struct server_settings {
    bool serves;
} server_settings;

typedef enum upstream_protocol {
    NGINX_HTTP,
    NGINX_FASTCGI,
    NGINX_UWSGI,
    NGINX_SCGI,
    NGINX_PROTOCOLS,
} upstream_protocol;

typedef struct location_settings {
    ngx_flag_t is_on;
    ngx_http_handler_pt proxy_handler;
    upstream_protocol protocol;
    const ngx_http_upstream_conf_t *upstream;
    slice key; /* proxy_cache_key or its like, as written */
    bool key_has_host;
    bool key_lacks_query;
    slice only_server_name; /* empty if its server has several, or a pattern */

    ngx_msec_t purge_wait_ms;    /* of peerd_purge */
    struct purgeable *purgeable; /* by ngx_cache_purge, or NULL */

    bool is_guarded;            /* by access rules */
    double origin_bytes_per_ms; /* of this worker's last large fetch, or 0 */
} location_settings;

static inline const main_settings *settings_of(const ngx_http_request_t *r)
{
    return ngx_http_get_module_main_conf(r, ngx_http_peerd_module);
}

#endif
