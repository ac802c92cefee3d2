/* What a caching location does between its cache and the origin. */
#ifndef PLUGIN_NGINX_MODULE_MISS_H
#define PLUGIN_NGINX_MODULE_MISS_H

#include "plugin/nginx/api.h"

/* In place of that of the protocol's module. */
ngx_int_t miss_content_handler(ngx_http_request_t *r);

/* How the mesh served a request. All zeros for a hit, or where it has no part. */
typedef struct miss_outcome {
    const char *sibling; /* whose copy the response is */
    bool was_fresh;
    time_t ttl_s;       /* that the copy has left; negative if it is stale */
    const char *reason; /* without a sibling, why not */
} miss_outcome;

miss_outcome miss_outcome_of(const ngx_http_request_t *r);

#endif
