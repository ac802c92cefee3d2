/*
 * Follows the cache directory with inotify, and scans it whenever events cannot be relied on: at
 * the start, after the kernel's queue has overflowed, and when the directory is another one.
 */
#ifndef PLUGIN_NGINX_WATCHER_H
#define PLUGIN_NGINX_WATCHER_H

#include "plugin/nginx/store.h"

typedef struct nginx_watcher nginx_watcher;

typedef struct nginx_watcher_figures {
    int read_error;  /* an errno since the last scan began, or 0 */
    int watch_error; /* likewise; with one, it scans now and then instead */
    uint64_t scans;  /* that have ended */
    uint64_t overflows;
} nginx_watcher_figures;

/* The arguments must outlive the watcher. The directory may appear later. */
nginx_watcher *nginx_watcher_new(const char *dir, nginx_store *store, cd_error *err);
void nginx_watcher_free(nginx_watcher *w);
const nginx_watcher_figures *nginx_watcher_describe(const nginx_watcher *w);

/* Does a millisecond or so of work, and says whether more remains. */
bool nginx_watcher_poll(nginx_watcher *w);
/* The same for events alone, before a decision that the last of them may bear on. */
void nginx_watcher_catch_up(nginx_watcher *w);

#endif
