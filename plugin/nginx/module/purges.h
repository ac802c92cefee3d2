/*
 * The purges that a worker knows of. peerd deletes the files that they cover. The worker's part is
 * to store no copy that a purge has overtaken, and to pass on the site's own purges.
 */
#ifndef PLUGIN_NGINX_MODULE_PURGES_H
#define PLUGIN_NGINX_MODULE_PURGES_H

#include "digest/purge/purge.h"
#include "plugin/nginx/api.h"

/* peerd will send this connection its purges. `tag_header` is its setting of that name. */
void purges_begin(slice tag_header);
/* Takes a notice. False if it is about something else. */
bool purges_take_notice(slice notice);
/* Sends the purges that came while peerd was down. */
void purges_send_backlog(void);
void purges_free(void);

slice purges_tag_header(void);
/* Whether a purge covers the copy. Any sibling's is covered until the past ones have all come. */
cd_cover purges_check(const cd_copy *copy);

/* A copy on its way into the cache. Set the first two, and zero the rest. */
typedef struct arriving_copy {
    cd_copy copy;
    void (*overtaken)(struct arriving_copy *self); /* it is no longer watched by then */
    ngx_queue_t watched;
} arriving_copy;

/* Either may be called again. */
void purges_watch(arriving_copy *arriving);
void purges_unwatch(arriving_copy *arriving);

/* The site has purged this URL or prefix just now. Every node is to apply that, this one too. */
void purges_order(cd_purge_kind kind, slice url);

#endif
