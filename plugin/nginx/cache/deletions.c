/* A deleted file was evicted by nginx, purged by an operator, or erased by peerd for a purge. */
#include "digest/core/assert.h"
#include "digest/util/clock.h"
#include "plugin/nginx/cache/index_private.h"

enum {
    INDEX_BYTES_PER_FILE = 128, /* of nginx's keys_zone */
    LOG_LAG_S = 2,
    MAX_RELAYED_PER_S = 200,
    EMPTYING_MS = 2000, /* after the last sign of it */
    MAX_ERASURES = 1 << 17,
};

/* With a margin, since we see the cache a little late. */
static bool is_nearly_full(const nginx_index *index)
{
    const nginx_zone *zone = index->zone;
    return zone->min_free_bytes > 0 ||
           (zone->max_bytes > 0 && index->files.total_kib * 1024 >= zone->max_bytes / 4 * 3) ||
           index->files.count * INDEX_BYTES_PER_FILE >= zone->index_bytes / 2;
}

/*
 * Stock nginx is purged with rm, and inotify does not say who deleted a file. But nginx itself
 * deletes only what has been idle for `inactive`, or the least recently used of a full cache.
 */
static bool could_be_evicted(const nginx_index *index, const nginx_record *r)
{
    const int64_t idle_s = (int64_t)clock_unix_s() - r->used;
    CD_ASSERT(index->files.count > 0);
    const uint64_t mean_used = index->files.total_used / index->files.count;
    return idle_s + LOG_LAG_S >= (int64_t)(index->zone->inactive_s / 4 * 3) ||
           (is_nearly_full(index) && r->used <= mean_used + LOG_LAG_S);
}

/* Counts a deletion. Too many mean that this cache is being emptied, which siblings must survive.
 */
static bool may_relay(nginx_index *index)
{
    const uint64_t now_ms = uv_now(index->host->loop);
    if (now_ms - index->second_ms >= 1000) {
        index->second_ms = now_ms;
        index->deleted_files = 0;
    }
    index->deleted_files++;
    if (index->deleted_files > MAX_RELAYED_PER_S)
        index->emptying_until_ms = now_ms + EMPTYING_MS;
    if (now_ms >= index->emptying_until_ms)
        return true;
    log_limited(&index->emptied_log, LOG_LEVEL_WARNING,
                "%s is being emptied, so its deleted files are not purged from the siblings; to "
                "purge many, use `digestctl purge --all`",
                index->zone->dir);
    return false;
}

/* Without `url`, it concerns this node alone. */
static void purge(nginx_index *index, const cd_key *url_key, const char *url)
{
    const plugin_host *host = index->host;
    index->metrics.purges++;
    uv_update_time(host->loop); /* a hold must not be dated before its purge */
    if (host->site->purge_siblings && url && may_relay(index)) {
        host->invalidate(host->node, url_key, slice_of(url), 0);
        return;
    }
    index->metrics.purges_not_relayed += host->site->purge_siblings;
    host->purge(host->node, url_key);
}

/* Says whether peerd was deleting the file. */
static bool end_erasure(nginx_index *index, const cd_key *name)
{
    nginx_erasure *erasure = cd_lru_find(&index->erasing, cd_shorten(name));
    if (!erasure)
        return false;
    erasure->count--;
    if (erasure->count == 0)
        cd_lru_remove(&index->erasing, erasure);
    return true;
}

/* Says whether the file was deleted before we had read it, and forgets that. */
static bool take_unread(nginx_index *index, const cd_key *name)
{
    bool found = false;
    for (size_t i = 0; i < NGINX_MAX_UNREAD && i < index->unread_count; i++) {
        if (cd_key_equal(&index->unread[i], name)) {
            index->unread[i] = (cd_key){{0}};
            found = true;
        }
    }
    return found;
}

typedef enum deletion {
    DELETED_BY_PEERD,
    DELETED_BY_OTHER,
    DELETED_UNSEEN, /* as when the directory is replaced */
} deletion;

static void forget(nginx_index *index, const cd_key *name, deletion how)
{
    const nginx_record *r = nginx_table_find(&index->files, name);
    if (!r)
        return;
    nginx_index_withdraw_variant(index, r);
    if (!r->fault && how != DELETED_BY_PEERD && !could_be_evicted(index, r))
        purge(index, &r->url, how == DELETED_BY_OTHER ? nginx_table_url(r) : NULL);
    else if (!r->fault && r->is_main)
        index->host->remove(index->host->node, &r->url, CD_EVICTED);
    nginx_index_extract(index, name, &(nginx_record){0});
}

void nginx_index_deleted(nginx_index *index, const cd_key *name)
{
    if (end_erasure(index, name))
        forget(index, name, DELETED_BY_PEERD);
    else if (nginx_table_find(&index->files, name))
        forget(index, name, DELETED_BY_OTHER);
    else
        index->unread[index->unread_count++ % NGINX_MAX_UNREAD] = *name;
}

void nginx_index_directory_deleted(nginx_index *index)
{
    index->emptying_until_ms = uv_now(index->host->loop) + EMPTYING_MS;
}

void nginx_index_confirm_deleted(nginx_index *index, const cd_key *name)
{
    /* A record is left if the file was read just before it went. */
    if (nginx_table_find(&index->files, name))
        forget(index, name, take_unread(index, name) ? DELETED_BY_OTHER : DELETED_BY_PEERD);
}

void nginx_index_missed(nginx_index *index, slice key, const cd_key *url_key, const char *url)
{
    const cd_key name = nginx_index_name(index, key);
    if (take_unread(index, &name))
        purge(index, url_key, url);
}

void nginx_index_begin_scan(nginx_index *index)
{
    index->scan++;
    index->swept_shards = 0;
}

bool nginx_index_end_scan(nginx_index *index)
{
    cd_buf unseen = {0};
    nginx_table_list_unseen(&index->files, index->swept_shards, index->scan, &unseen);
    for (size_t at = 0; at < unseen.len; at += sizeof(cd_key)) {
        const cd_key *name = (const cd_key *)(unseen.data + at);
        forget(index, name, end_erasure(index, name) ? DELETED_BY_PEERD : DELETED_UNSEEN);
    }
    cd_buf_free(&unseen);
    index->swept_shards++;
    return index->swept_shards == CD_SHARDS;
}

/* The file may be there, and yet to be read. */
static void list_if_unknown(const nginx_index *index, const cd_key *name, cd_buf *names)
{
    if (!nginx_table_find(&index->files, name))
        cd_buf_put(names, name, sizeof *name);
}

static void list_by_key(const nginx_index *index, const nginx_keys *keys, slice url, cd_buf *names)
{
    nginx_text key;
    if (!nginx_key_from_url(keys, url, &key))
        return;
    const cd_key name = nginx_index_name(index, nginx_text_slice(&key));
    list_if_unknown(index, &name, names);
}

void nginx_index_list_url(const nginx_index *index, slice url, cd_buf *names)
{
    cd_key name;
    if (!index->forms)
        list_by_key(index, index->keys, url, names);
    else if (nginx_mesh_url_name(url, index->zone->name, &name))
        list_if_unknown(index, &name, names);
    for (size_t i = 0; index->forms && i < index->forms->count; i++)
        list_by_key(index, &index->forms->at[i], url, names);
    const cd_key url_key = cd_key_of_url(index->host->hasher, url.at, url.len);
    for (const nginx_record *r = nginx_table_first_of(&index->files, &url_key); r;
         r = nginx_table_next_of(&index->files, r))
        cd_buf_put(names, nginx_table_name(r), sizeof(cd_key));
}

void nginx_index_list_shard(const nginx_index *index, unsigned shard, cd_buf *names)
{
    nginx_table_list_unseen(&index->files, shard, NGINX_NO_SCAN, names);
}

bool nginx_index_begin_erasure(nginx_index *index, const cd_key *name)
{
    nginx_erasure *erasure =
        cd_lru_use(&index->erasing, cd_shorten(name), uv_now(index->host->loop));
    if (!erasure)
        return false;
    erasure->count++;
    cd_lru_trim(&index->erasing, MAX_ERASURES);
    nginx_record *r = nginx_table_find(&index->files, name);
    if (r)
        r->sharing = (nginx_sharing){0};
    return true;
}

void nginx_index_cancel_erasure(nginx_index *index, const cd_key *name)
{
    end_erasure(index, name);
}
