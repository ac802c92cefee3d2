/* The module's variables, which doc/nginx.md describes. */
#ifndef PLUGIN_NGINX_MODULE_VARIABLES_H
#define PLUGIN_NGINX_MODULE_VARIABLES_H

#include "plugin/nginx/api.h"

ngx_int_t variables_add(ngx_conf_t *cf);

#endif
