/* The request that a sibling's proxy gets, and whether its response may stand for the origin's. */
#ifndef PLUGIN_NGINX_MODULE_EXCHANGE_H
#define PLUGIN_NGINX_MODULE_EXCHANGE_H

#include "plugin/nginx/module/subject.h"
#include "plugin/nginx/module/upstream.h"

/* Its data is NULL when out of memory. */
ngx_str_t exchange_request(ngx_http_request_t *r, const miss_subject *subject);

/*
 * Takes a response, whose head is `head`. With FETCH_OK, what the fetch has left to read is the
 * origin's response, and `copy` is filled in but for `keeps`.
 */
fetch_result exchange_validate(const upstream_control *control, const miss_subject *subject,
                               sibling_fetch *fetch, const response_head *head, sibling_copy *copy);

#endif
