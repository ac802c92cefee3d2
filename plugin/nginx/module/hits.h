/* Counts a worker's hits by file for a moment, so that a hot object costs peerd one line. */
#ifndef PLUGIN_NGINX_MODULE_HITS_H
#define PLUGIN_NGINX_MODULE_HITS_H

#include "plugin/nginx/api.h"

void hits_count(const ngx_http_cache_t *cache);
void hits_flush(void);

#endif
