/*
 * Follows a zone's directory with inotify, and scans it whenever events cannot be relied on: at the
 * start, after the kernel's queue has overflowed, and when the directory is replaced.
 */
#ifndef PLUGIN_NGINX_CACHE_WATCHER_H
#define PLUGIN_NGINX_CACHE_WATCHER_H

#include "plugin/nginx/cache/index.h"

typedef struct nginx_watcher nginx_watcher;

typedef struct nginx_watcher_metrics {
    int read_error;  /* an errno since the last scan began, or 0 */
    int watch_error; /* likewise; with one, it scans now and then instead */
    uint64_t scans;  /* that have ended */
    uint64_t overflows;
} nginx_watcher_metrics;

/*
 * Makes the first scan before it returns. The arguments must outlive the watcher. The directory may
 * appear later.
 */
nginx_watcher *nginx_watcher_new(uv_loop_t *loop, const nginx_zone *zone, nginx_index *index,
                                 cd_error *err);
/* The same, but the first scan runs from nginx_watcher_poll(), as later ones do. */
nginx_watcher *nginx_watcher_begin(uv_loop_t *loop, const nginx_zone *zone, nginx_index *index,
                                   cd_error *err);
void nginx_watcher_free(nginx_watcher *w);
const nginx_watcher_metrics *nginx_watcher_get_metrics(const nginx_watcher *w);

/* Does a millisecond or so of work, and says whether more remains. */
bool nginx_watcher_poll(nginx_watcher *w);
/*
 * Takes pending events, before a decision that may depend on them. The index then knows which files
 * are gone or replaced, but not yet what the new ones hold.
 */
void nginx_watcher_catch_up(nginx_watcher *w);
/* Takes all the events so far, and gives the number to wait for with nginx_watcher_has_read(). */
uint64_t nginx_watcher_count_changes(nginx_watcher *w);
bool nginx_watcher_has_read(const nginx_watcher *w, uint64_t changes);
/* Whether every file that we have heard of has been read. */
bool nginx_watcher_is_idle(const nginx_watcher *w);
bool nginx_watcher_is_scanning(const nginx_watcher *w);
/* Calls nginx_index_bypassed() once the files that have changed by now are read. */
void nginx_watcher_note_bypass(nginx_watcher *w, slice key);

/*
 * Watching for rewritten files slows every open, read and close in the zone, and so nginx's hits. A
 * caller that hears of revalidations itself turns that off before the first poll, and notes each.
 */
void nginx_watcher_ignore_rewrites(nginx_watcher *w);
void nginx_watcher_note_rewrite(nginx_watcher *w, const cd_key *name);

#endif
