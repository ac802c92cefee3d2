/* The lines of the access logs that nginx writes for peerd. */
#ifndef PLUGIN_NGINX_BY_CONFIG_ACCESS_LOG_H
#define PLUGIN_NGINX_BY_CONFIG_ACCESS_LOG_H

#include "cabdigest/buf.h"
#include "plugin/nginx/cache/cache_key.h"

/* A space and the cache key follow. */
#define NGINX_LOG_FORMAT "$request_method $status $upstream_cache_status"

/* Likewise for the purge log, which is not buffered, and has only PURGEs. */
#define NGINX_PURGE_LOG_FORMAT "$msec " NGINX_LOG_FORMAT

/* The method of the line for a miss that the router failed to answer. */
#define NGINX_LOG_FALLBACK "FALLBACK"

typedef struct nginx_request {
    slice method;
    uint64_t status;
    slice cache_status; /* "-" if the cache was not consulted */
    nginx_text key;     /* with the log's escapes undone; it may have overflowed */
} nginx_request;

bool nginx_request_parse(slice line, nginx_request *request);
/* `logged_ms` is in Unix time. */
bool nginx_purge_parse(slice line, uint64_t *logged_ms, nginx_request *request);

/* Appends the purge log's path, which is the access log's with -purges before its .log. */
void nginx_purge_log_path(const char *access_log, cd_buf *path);

#endif
