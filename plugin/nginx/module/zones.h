/* Finds the caching locations and their zones in nginx's configuration. */
#ifndef PLUGIN_NGINX_MODULE_ZONES_H
#define PLUGIN_NGINX_MODULE_ZONES_H

#include "plugin/nginx/module/settings.h"

/*
 * Reads the location that is being merged into `location`. If it has an upstream and a cache, this
 * adds its zones and returns NGX_OK. NGX_DECLINED if not, and NGX_ERROR after logging why.
 */
ngx_int_t zones_read_location(ngx_conf_t *cf, main_settings *settings, location_settings *location);

/* Both give NULL for a zone that is not shared. */
const shared_zone *zones_find(const main_settings *settings, const ngx_http_file_cache_t *cache);
const shared_zone *zones_named(const main_settings *settings, slice name);

/* The argument of the line that tells peerd of the zones. Its data is NULL when out of memory. */
ngx_str_t zones_announcement(const main_settings *settings, ngx_pool_t *pool);

#endif
