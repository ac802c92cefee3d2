/* A paused miss asks peerd and the siblings, until it has a copy or must go to the origin. */
#ifndef PLUGIN_NGINX_MODULE_SEARCH_H
#define PLUGIN_NGINX_MODULE_SEARCH_H

#include "plugin/nginx/module/exchange.h"
#include "plugin/nginx/module/link.h"
#include "plugin/nginx/module/report.h"

/* What peerd is asked about. */
typedef enum topic { ABOUT_URL, ABOUT_VARIANT, ABOUT_USE, TOPICS } topic;

typedef struct cache_miss cache_miss;

/* Most misses ask no sibling, so this much is allocated only for those that do. */
typedef struct sibling_attempt {
    sibling_fetch fetch;
    sibling_exchange exchange;
    sibling_copy copy;
    entry_writer writer;
    cache_miss *miss;
    void (*failed)(cache_miss *m);
} sibling_attempt;

struct cache_miss {
    upstream_control *control;
    upstream_pause pause;
    miss_subject subject;
    miss_report report;
    const cache_miss *first; /* in a second look, the miss that led to it */
    unsigned looks;          /* before this one */
    bool may_be_public;      /* the location has no access rules, and its key is a URL */
    const char *reason;      /* why no sibling has served it, as $peerd_miss_reason says */
    ngx_event_t timer;
    uint64_t download; /* its number in arriving.h, or 0 */

    link_query query;
    topic topic;
    unsigned asked[TOPICS];
    bool was_offered_stale[TOPICS];
    ngx_msec_t began_ms;
    ngx_msec_t collapse_ms; /* 0 until peerd has said, or if it has none */
    ngx_uint_t use; /* this request's number for proxy_cache_min_uses, if it is too low to store */
    peerd_keep keep;
    slice offers;
    unsigned tried;
    sibling_attempt *attempt;
    bool has_copy; /* that of the attempt */
};

/* Neither ends the pause before it returns, so nginx's upstream may be the caller. */
void search_begin(cache_miss *m);
/* The origin has failed. A sibling may have a copy that the digests do not show. */
void search_again(cache_miss *m);

/* For a request that is ending, at whatever step. */
void search_cancel(cache_miss *m);

#endif
