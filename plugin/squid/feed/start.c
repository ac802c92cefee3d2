#include "plugin/squid/feed/start.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <unistd.h>

#include "digest/util/moment.h"

enum { SWAP_STATE_HEADER_BYTES = 72 };

/* In Unix time, or 0 if the file system does not say. */
static uint64_t birth_ms(const char *path)
{
#ifdef STATX_BTIME
    struct statx info;
    if (statx(AT_FDCWD, path, 0, STATX_BTIME, &info) == 0 && info.stx_mask & STATX_BTIME)
        return (uint64_t)info.stx_btime.tv_sec * 1000 + info.stx_btime.tv_nsec / 1000000;
#else
    (void)path;
#endif
    return 0;
}

/* When the cache_dir was last known to be empty: at Squid's start, or else at `squid -z`. */
static uint64_t empty_ms(const squid_feed *f, size_t dir, uint64_t started_ms)
{
    const char *root = f->conf.cache_dirs.items[dir];
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/rock", root);
    if (access(path, F_OK) == 0)
        return birth_ms(path);
    const text_list *given = &f->settings->swap_states;
    snprintf(path, sizeof path, "%s/swap.state", root);
    struct stat info;
    const bool is_there = stat(dir < given->count ? given->items[dir] : path, &info) == 0;
    if (is_there ? info.st_size <= SWAP_STATE_HEADER_BYTES : errno == ENOENT)
        return started_ms;
    snprintf(path, sizeof path, "%s/00", root);
    return birth_ms(path);
}

/* Squid writes its pid file when it starts, and not when it is reconfigured. */
void squid_feed_check_start(squid_feed *f)
{
    struct stat info;
    if (!f->conf.is_known || stat(f->conf.pid_file, &info) != 0)
        return;
    const uint64_t started_ms =
        (uint64_t)info.st_mtim.tv_sec * 1000 + (uint64_t)info.st_mtim.tv_nsec / 1000000;
    if (started_ms == f->pid_file_ms)
        return;
    f->pid_file_ms = started_ms;
    uint64_t all_empty_ms = started_ms;
    for (size_t dir = 0; dir < f->conf.cache_dirs.count; dir++) {
        const uint64_t since_ms = empty_ms(f, dir, started_ms);
        all_empty_ms = MIN(all_empty_ms, since_ms);
    }
    if (all_empty_ms > 0)
        f->host->emptied(f->host->node, moment_of_unix_ms(all_empty_ms));
}
