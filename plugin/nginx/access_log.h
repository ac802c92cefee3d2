/* The lines of the access log that nginx writes for peerd. */
#ifndef PLUGIN_NGINX_ACCESS_LOG_H
#define PLUGIN_NGINX_ACCESS_LOG_H

#include "plugin/nginx/cache_key.h"

/* A space and the cache key follow. */
#define NGINX_LOG_FORMAT "$request_method $status $upstream_cache_status"

/* The method of the line for a miss that the router failed to answer. */
#define NGINX_LOG_FALLBACK "FALLBACK"

typedef struct nginx_request {
    slice method;
    uint64_t status;
    slice cache_status; /* "-" if the cache was not consulted */
    nginx_text key;     /* with the log's escapes undone; it may have overflowed */
} nginx_request;

bool nginx_request_parse(slice line, nginx_request *request);

#endif
