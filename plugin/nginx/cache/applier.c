#include "plugin/nginx/cache/applier.h"

#include <stdlib.h>

#include "digest/util/log.h"
#include "plugin/nginx/cache/eraser.h"

struct nginx_applier {
    const plugin_host *host;
    const nginx_cache *caches;
    const size_t *count;
    nginx_eraser *eraser;
    uint64_t flush; /* the number of a flush that is still being queued, or 0 */
    size_t flushed_shards;
};

static void on_absent(void *context, size_t cache, const cd_key *name)
{
    const nginx_applier *a = context;
    if (cache < *a->count)
        nginx_index_cancel_erasure(a->caches[cache].index, name);
}

static void on_reached(void *context, uint64_t number)
{
    const nginx_applier *a = context;
    a->host->purge_applied(a->host->node, number);
}

nginx_applier *nginx_applier_new(const plugin_host *host, const nginx_cache *caches,
                                 const size_t *count)
{
    nginx_applier *a = malloc(sizeof *a);
    if (!a)
        return NULL;
    *a = (nginx_applier){host, caches, count};
    a->eraser = nginx_eraser_new(host->loop, (nginx_eraser_owner){a, on_absent, on_reached});
    if (a->eraser)
        return a;
    free(a);
    return NULL;
}

void nginx_applier_free(nginx_applier *a)
{
    if (a)
        nginx_eraser_free(a->eraser);
    free(a);
}

static bool queue_file(nginx_applier *a, size_t cache, const cd_key *name)
{
    const nginx_cache *c = &a->caches[cache];
    if (!nginx_index_begin_erasure(c->index, name))
        return false;
    if (nginx_eraser_queue(a->eraser, cache, name, nginx_zone_path(c->zone, name).text))
        return true;
    nginx_index_cancel_erasure(c->index, name);
    return false;
}

/* Frees the names. False when out of memory. */
static bool queue_files(nginx_applier *a, size_t cache, cd_buf *names)
{
    bool ok = !names->failed;
    for (size_t at = 0; ok && at < names->len; at += sizeof(cd_key))
        ok = queue_file(a, cache, (const cd_key *)(names->data + at));
    cd_buf_free(names);
    return ok;
}

static bool queue_url(nginx_applier *a, slice url)
{
    for (size_t i = 0; i < *a->count; i++) {
        cd_buf names = {0};
        nginx_index_list_url(a->caches[i].index, url, &names);
        if (!queue_files(a, i, &names))
            return false;
    }
    return true;
}

/* A flush queues the files a shard at a time. A scan may yet find more, so it waits for that. */
static void continue_flush(nginx_applier *a)
{
    while (a->flush != 0 && !nginx_eraser_is_full(a->eraser)) {
        const size_t cache = a->flushed_shards / CD_SHARDS;
        if (cache >= *a->count) {
            if (nginx_eraser_mark(a->eraser, a->flush))
                a->flush = 0;
            return;
        }
        if (nginx_watcher_is_scanning(a->caches[cache].watcher))
            return;
        const unsigned shard = (unsigned)(a->flushed_shards % CD_SHARDS);
        cd_buf names = {0};
        nginx_index_list_shard(a->caches[cache].index, shard, &names);
        if (!queue_files(a, cache, &names))
            return;
        a->flushed_shards++;
    }
}

/* Until a cache's first scan has ended, a URL's variants are unknown. */
static bool knows_files(const nginx_applier *a)
{
    for (size_t i = 0; i < *a->count; i++)
        if (nginx_watcher_get_metrics(a->caches[i].watcher)->scans == 0)
            return false;
    return *a->count > 0;
}

purge_response nginx_applier_apply(nginx_applier *a, const cd_purge *purge)
{
    if (purge->kind == CD_PURGE_BAN)
        return PURGE_UNSUPPORTED;
    if (a->flush != 0 || nginx_eraser_is_full(a->eraser) || !knows_files(a))
        return PURGE_BUSY;
    if (purge->kind == CD_PURGE_EVERYTHING) {
        a->flush = purge->number;
        a->flushed_shards = 0;
        return PURGE_STARTED;
    }
    bool queued = queue_url(a, purge->text);
    if (queued)
        queued = nginx_eraser_mark(a->eraser, purge->number);
    nginx_eraser_run(a->eraser);
    return queued ? PURGE_STARTED : PURGE_BUSY;
}

void nginx_applier_erase(nginx_applier *a, slice url)
{
    if (!queue_url(a, url))
        log_say(LOG_LEVEL_ERROR, "out of memory: the files of a purged URL were not deleted");
    nginx_eraser_run(a->eraser);
}

void nginx_applier_poll(nginx_applier *a)
{
    continue_flush(a);
    nginx_eraser_run(a->eraser);
}

void nginx_applier_diagnose(const nginx_applier *a, json_t *findings)
{
    const char *error = nginx_eraser_error(a->eraser);
    if (error)
        plugin_finding(findings, "nginx purges",
                       "run peerd as the user of nginx's workers, and under systemd add the cache "
                       "to its ReadWritePaths",
                       "%s", error);
}
