/* The request that a sibling's proxy gets, and whether its response may stand for the origin's. */
#ifndef PLUGIN_NGINX_MODULE_EXCHANGE_H
#define PLUGIN_NGINX_MODULE_EXCHANGE_H

#include "plugin/nginx/module/siblings.h"
#include "plugin/nginx/module/store.h"
#include "plugin/nginx/module/subject.h"
#include "plugin/nginx/module/upstream.h"

typedef struct sibling_exchange {
    upstream_control *control;
    const miss_subject *subject;
    peerd_offer offer;
    cd_key key;        /* that peerd was asked about, which the proof is for */
    const char *stale; /* the value of Peerd-Stale, or NULL for a fresh copy alone */
    /* What the origin would be sent, if the sibling may lack the module. Else it is empty. */
    slice origin_request;
} sibling_exchange;

/* A sibling's response. Its body is what the fetch has left to read. */
typedef struct sibling_copy {
    entry_head entry; /* in the request's pool */
    ngx_uint_t status;
    bool is_error;      /* one that was intercepted, of which only the status is kept */
    int64_t body_bytes; /* or HTTP_ABSENT until its end */
    bool is_fresh;      /* by the sibling's clock */
    bool is_exact;      /* its bytes are the origin's, which other proxies may have encoded anew */
    bool may_store;     /* by the site's own rules */
} sibling_copy;

/* Its data is NULL if there is nothing to ask this sibling, or no memory. */
ngx_str_t exchange_request(sibling_exchange *exchange);
fetch_result exchange_validate(const sibling_exchange *exchange, sibling_fetch *fetch,
                               const response_head *head, sibling_copy *copy);

#endif
