/* The private settings of nginx's four modules that cache: proxy, FastCGI, uwsgi and SCGI. */
#ifndef PLUGIN_NGINX_MODULE_PROTOCOLS_H
#define PLUGIN_NGINX_MODULE_PROTOCOLS_H

#include "plugin/nginx/module/settings.h"

/* What one of them has for a location. */
typedef struct protocol_location {
    const ngx_http_upstream_conf_t *upstream;
    ngx_http_complex_value_t *key;
    const ngx_array_t *caches; /* all of that module's */
    bool has_pass;
    ngx_str_t pass; /* the scheme and host of a proxy_pass without variables, or empty */
} protocol_location;

/*
 * Reads the location that is being merged. NGX_DECLINED if nginx was built without that module, and
 * NGX_ERROR, after logging it, if its settings are not laid out as expected.
 */
ngx_int_t protocol_read_location(ngx_conf_t *cf, upstream_protocol protocol,
                                 protocol_location *location);

/* NULL if this nginx has no module of that name. */
const ngx_module_t *module_named(const ngx_cycle_t *cycle, const char *name);

#endif
