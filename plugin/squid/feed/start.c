#include "plugin/squid/feed/start.h"

#include <errno.h>
#include <sys/stat.h>

#include "digest/util/moment.h"

enum { SWAP_STATE_HEADER_BYTES = 72 };

/* A rock store does not show whether it is. */
static bool is_empty(const squid_feed *f, uint32_t dir)
{
    const text_list *given = &f->settings->swap_states;
    char usual[PATH_MAX];
    snprintf(usual, sizeof usual, "%s/swap.state", f->layout.dirs[dir].path);
    struct stat info;
    if (f->layout.dirs[dir].rock.entries > 0)
        return false;
    if (stat(dir < given->count ? given->items[dir] : usual, &info) != 0)
        return errno == ENOENT;
    return info.st_size <= SWAP_STATE_HEADER_BYTES;
}

static bool has_nothing_on_disk(const squid_feed *f)
{
    if (!f->conf.has_cache_dir)
        return true;
    for (uint32_t dir = 0; dir < f->layout.dir_count; dir++)
        if (!is_empty(f, dir))
            return false;
    return f->layout.dir_count > 0;
}

/* Squid writes its pid file when it starts, and not when it is reconfigured. */
void squid_feed_check_start(squid_feed *f)
{
    struct stat info;
    if (!f->conf.is_known || f->host->site->on_empty != ON_EMPTY_FLUSH)
        return;
    if (stat(f->conf.pid_file, &info) != 0)
        return;
    const uint64_t written_ms =
        (uint64_t)info.st_mtim.tv_sec * 1000 + (uint64_t)info.st_mtim.tv_nsec / 1000000;
    if (written_ms == f->pid_file_ms)
        return;
    f->pid_file_ms = written_ms;
    if (has_nothing_on_disk(f))
        f->host->emptied(f->host->node, moment_of_unix_ms(written_ms));
}
