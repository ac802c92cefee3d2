/* Deletes or expires cache files on one of libuv's threads, in order, and retries until it has. */
#ifndef PLUGIN_NGINX_CACHE_ERASER_H
#define PLUGIN_NGINX_CACHE_ERASER_H

#include <uv.h>

#include "plugin/nginx/cache/zone.h"

typedef struct nginx_eraser nginx_eraser;

typedef struct nginx_erasure {
    enum { NGINX_DELETE, NGINX_EXPIRE, NGINX_MARK } action; /* a mark touches no file */
    uint32_t cache;                                         /* the zone's number */
    cd_key name;
    uint64_t purge; /* for the handler */
} nginx_erasure;

/* Runs on the loop, and never inside a function of this header. */
typedef void nginx_erasure_handler(void *context, const nginx_erasure *erasure, bool had_file);

/* NULL when out of memory. */
nginx_eraser *nginx_eraser_new(uv_loop_t *loop, nginx_erasure_handler *done, void *context);
/* Accepts NULL. A batch that is running ends by itself, unreported. */
void nginx_eraser_free(nginx_eraser *eraser);

/* Drops all that is queued or unreported. */
void nginx_eraser_clear(nginx_eraser *eraser);
/* The zone must last until the next clear, and is NULL for a mark. False when out of memory. */
bool nginx_eraser_queue(nginx_eraser *eraser, const nginx_zone *zone, nginx_erasure erasure);
/* Starts on what is queued. Call it now and then too, for retries. */
void nginx_eraser_run(nginx_eraser *eraser);

/* Whether enough is queued to keep it busy. */
bool nginx_eraser_is_full(const nginx_eraser *eraser);
/* Why it cannot go on, or NULL. */
const char *nginx_eraser_error(const nginx_eraser *eraser);

#endif
