/* Deletes cache files on one of libuv's threads, in order, and retries until it has. */
#ifndef PLUGIN_NGINX_CACHE_ERASER_H
#define PLUGIN_NGINX_CACHE_ERASER_H

#include <stdbool.h>
#include <uv.h>

#include "cabdigest/key.h"

typedef struct nginx_eraser nginx_eraser;

/* The callbacks run on the loop, and never inside a function of this header. */
typedef struct nginx_eraser_owner {
    void *context;
    /* The file was not there, so no inotify event will come. */
    void (*absent)(void *context, size_t cache, const cd_key *name);
    /* All that was queued before this mark is gone. */
    void (*reached)(void *context, uint64_t mark);
} nginx_eraser_owner;

/* NULL when out of memory. */
nginx_eraser *nginx_eraser_new(uv_loop_t *loop, nginx_eraser_owner owner);
/* Accepts NULL. A batch that is running ends by itself, unreported. */
void nginx_eraser_free(nginx_eraser *eraser);

/* Both fail when out of memory. `cache` and `name` are for the callback. A mark is not 0. */
bool nginx_eraser_queue(nginx_eraser *eraser, size_t cache, const cd_key *name, const char *path);
bool nginx_eraser_mark(nginx_eraser *eraser, uint64_t mark);
/* Starts on what is queued. Call it now and then too, for retries. */
void nginx_eraser_run(nginx_eraser *eraser);

/* Whether enough is queued to keep it busy. */
bool nginx_eraser_is_full(const nginx_eraser *eraser);
/* Why it cannot go on, or NULL. */
const char *nginx_eraser_error(const nginx_eraser *eraser);

#endif
