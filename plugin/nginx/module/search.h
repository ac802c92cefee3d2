/* A paused miss asks peerd and the siblings, until it has a copy or must go to the origin. */
#ifndef PLUGIN_NGINX_MODULE_SEARCH_H
#define PLUGIN_NGINX_MODULE_SEARCH_H

#include "plugin/nginx/module/link.h"
#include "plugin/nginx/module/report.h"

/* What peerd is asked about. */
typedef enum topic { ABOUT_URL, ABOUT_VARIANT, ABOUT_USE, TOPICS } topic;

typedef struct cache_miss {
    upstream_control *control;
    upstream_pause pause;
    miss_subject subject;
    miss_report report;
    ngx_event_t fallback;

    link_query query;
    topic topic;
    unsigned asked[TOPICS];
    ngx_uint_t use; /* this request's number for proxy_cache_min_uses, if it is too low to store */
    peerd_keep keep;
    slice candidates;
    unsigned tried;
    peerd_sibling *sibling;
    sibling_fetch *fetch;
} cache_miss;

/* Neither ends the pause before it returns, so nginx's upstream may be the caller. */
void search_begin(cache_miss *m);
void search_fall_back(cache_miss *m);

/* For a request that is ending, at whatever step. */
void search_cancel(cache_miss *m);

#endif
