/* Passes on the purges that the module ngx_cache_purge takes, whether or not it finds a file. */
#ifndef PLUGIN_NGINX_MODULE_CACHE_PURGE_H
#define PLUGIN_NGINX_MODULE_CACHE_PURGE_H

#include "plugin/nginx/module/settings.h"

/* Both do nothing unless that module is loaded. The first is for each location that is merged. */
ngx_int_t cache_purge_read_location(ngx_conf_t *cf, const location_settings *outer,
                                    location_settings *location);
ngx_int_t cache_purge_install(ngx_conf_t *cf);
/* Before the http block is read. */
ngx_int_t cache_purge_watch_directives(ngx_conf_t *cf);

#endif
