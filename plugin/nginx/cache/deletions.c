/*
 * A deleted file was evicted by nginx, purged by an operator, or erased by peerd for a purge.
 * inotify does not say which. nginx's own index does, so the module is asked.
 */
#include <stdlib.h>
#include <sys/statvfs.h>

#include "digest/core/assert.h"
#include "digest/util/moment.h"
#include "plugin/nginx/cache/index_private.h"

enum {
    INDEX_BYTES_PER_FILE = 128, /* of nginx's keys_zone */
    LOG_LAG_S = 2,

    QUIET_MS = 50, /* deletions are settled once they pause for this long */
    MAX_WAIT_MS = 500,
    MEMORY_MS = 10000, /* for nginx's answer, or for the miss that gives a file's URL */
    MAX_DELETIONS = 1 << 16,

    MAX_RELAYED_PER_S = 200,
    LEAST_WIPED_FILES = 8,
    EMPTYING_MS = 2000, /* after the last sign of it */
};

typedef struct deletion {
    cd_lru_entry entry;
    cd_key name;
    cd_moment moment;
    uint32_t used;
    bool needs_asking;
    bool was_seen; /* as it happened, and not by a scan */
    nginx_deletion_cause cause;
    char *url; /* NULL if the file went before it was read */
} deletion;

typedef struct erasure {
    cd_lru_entry entry;
    unsigned events; /* that peerd's own unlink() calls have yet to cause */
    bool is_queued;
} erasure;

void nginx_deletions_init(nginx_index *index)
{
    cd_lru_init(&index->erasing, sizeof(erasure), uv_hrtime());
    cd_lru_init(&index->deleted, sizeof(deletion), uv_hrtime());
    cd_lru_init(&index->asked, sizeof(deletion), uv_hrtime());
}

/* Takes it out of its table. The caller frees its URL. */
static deletion take(cd_lru *table, deletion *d)
{
    const deletion taken = *d;
    cd_lru_remove(table, d);
    return taken;
}

static void put(nginx_index *index, cd_lru *table, deletion d)
{
    deletion *slot = cd_lru_use(table, cd_shorten(&d.name), uv_now(index->host->loop));
    if (!slot) {
        free(d.url);
        return;
    }
    free(slot->url);
    d.entry = slot->entry;
    *slot = d;
}

void nginx_deletions_free(nginx_index *index)
{
    for (deletion *d; (d = cd_lru_oldest(&index->deleted));)
        free(take(&index->deleted, d).url);
    for (deletion *d; (d = cd_lru_oldest(&index->asked));)
        free(take(&index->asked, d).url);
    cd_lru_free(&index->erasing);
    cd_lru_free(&index->deleted);
    cd_lru_free(&index->asked);
}

static bool take_named(nginx_index *index, const cd_key *name, deletion *taken)
{
    cd_lru *table = cd_lru_find(&index->asked, cd_shorten(name)) ? &index->asked : &index->deleted;
    deletion *d = cd_lru_find(table, cd_shorten(name));
    if (d)
        *taken = take(table, d);
    return d != NULL;
}

/* Purges. */

/* Counts a purge. Too many mean that this cache is being emptied, which siblings must survive. */
static bool is_in_bulk(nginx_index *index, uint64_t now_ms)
{
    if (now_ms - index->second_ms >= 1000) {
        index->second_ms = now_ms;
        index->purged_files = 0;
    }
    index->purged_files++;
    if (index->purged_files > MAX_RELAYED_PER_S)
        index->bulk_until_ms = now_ms + EMPTYING_MS;
    return now_ms < index->bulk_until_ms;
}

static void purge(nginx_index *index, const deletion *d, slice url)
{
    const plugin_host *host = index->host;
    const uint64_t now_ms = uv_now(host->loop);
    const bool has_policy = host->site->on_empty != ON_EMPTY_UNSET;
    if (has_policy && index->files.count == 0 && index->burst_files >= LEAST_WIPED_FILES)
        index->wiped_until_ms = now_ms + EMPTYING_MS;
    const bool is_wiped = now_ms < index->wiped_until_ms;
    const bool is_emptying = is_wiped || is_in_bulk(index, now_ms);
    index->metrics.purges++;
    if (host->site->purge_siblings && d->cause == NGINX_REMOVED && d->was_seen && !is_emptying) {
        const cd_purge purge = {.kind = CD_PURGE_URL, .text = url, .moment = d->moment};
        host->report_purge(host->node, &purge, true);
        return;
    }
    if (is_wiped && has_policy) {
        host->emptied(host->node, d->moment);
        return;
    }
    if (is_emptying && host->site->purge_siblings)
        log_limited(&index->emptied_log, LOG_LEVEL_WARNING,
                    "%s is being emptied, so its deleted files are not purged from the siblings; "
                    "to purge many, use `digestctl purge --all`",
                    index->owner.zone->dir);
    index->metrics.purges_not_relayed += host->site->purge_siblings;
    const cd_key key = cd_key_of_url(host->hasher, url.at, url.len);
    host->purge(host->node, &key, d->moment);
    const nginx_record *again = nginx_table_find(&index->files, &d->name);
    if (again && !again->fault)
        nginx_advertise(index, again);
}

/* For an nginx that cannot be asked. */

/* nginx stops evicting once the disk has `min_free`, so the margin is for its last file. */
static bool is_disk_nearly_full(const nginx_zone *zone, uint64_t file_kib)
{
    struct statvfs disk;
    return zone->min_free_bytes > 0 &&
           (statvfs(zone->dir, &disk) != 0 ||
            (uint64_t)disk.f_bavail * disk.f_frsize / 2 < zone->min_free_bytes + 1024 * file_kib);
}

/* With a margin, since we see the cache a little late. */
static bool is_nearly_full(const nginx_index *index, uint64_t file_kib)
{
    const nginx_zone *zone = index->owner.zone;
    return is_disk_nearly_full(zone, file_kib) ||
           (zone->max_bytes > 0 && index->files.total_kib * 1024 >= zone->max_bytes / 4 * 3) ||
           index->files.count * INDEX_BYTES_PER_FILE >= zone->index_bytes / 2;
}

/*
 * nginx deletes only what has been idle for `inactive`, or from a full cache. A full one loses its
 * least recently used files, but not after a restart, so the loss of a recent one proves nothing.
 */
static nginx_deletion_cause infer_cause(const nginx_index *index, const nginx_record *r)
{
    const int64_t idle_s = (int64_t)clock_unix_s() - r->used;
    if (idle_s + LOG_LAG_S >= (int64_t)(index->owner.zone->inactive_s / 4 * 3))
        return NGINX_EVICTED;
    if (!is_nearly_full(index, r->size_kib))
        return NGINX_REMOVED;
    CD_ASSERT(index->files.count > 0);
    const uint64_t mean_used = index->files.total_used / index->files.count;
    return r->used <= mean_used + LOG_LAG_S ? NGINX_EVICTED : NGINX_UNKNOWN_CAUSE;
}

/* Settling deletions. */

static void settle(nginx_index *index, deletion d)
{
    const nginx_index_owner *owner = &index->owner;
    const bool is_asked =
        d.needs_asking && owner->ask(owner->workers, owner->zone, &d.name, d.used);
    if (is_asked || !d.url) {
        put(index, &index->asked, d);
        return;
    }
    if (d.cause != NGINX_EVICTED)
        purge(index, &d, slice_of(d.url));
    free(d.url);
}

void nginx_index_explain(nginx_index *index, const cd_key *name, nginx_deletion_cause cause,
                         slice url)
{
    deletion d;
    if (!take_named(index, name, &d))
        return;
    d.cause = cause;
    d.needs_asking = false;
    if (!d.url && url.len > 0)
        d.url = strndup(url.at, url.len);
    if (d.url || cause != NGINX_EVICTED)
        settle(index, d);
}

void nginx_index_poll(nginx_index *index)
{
    const uint64_t now_ms = uv_now(index->host->loop);
    const uint64_t wait_ms = now_ms - index->deleted_ms >= QUIET_MS ? 0 : MAX_WAIT_MS;
    for (deletion *d; (d = cd_lru_oldest(&index->deleted)) && now_ms - d->entry.used_ms >= wait_ms;)
        settle(index, take(&index->deleted, d));
    for (deletion *d;
         (d = cd_lru_oldest(&index->asked)) &&
         (now_ms - d->entry.used_ms >= MEMORY_MS || index->asked.count > MAX_DELETIONS);) {
        deletion unanswered = take(&index->asked, d);
        unanswered.needs_asking = false;
        if (unanswered.url)
            settle(index, unanswered);
    }
}

void nginx_index_missed(nginx_index *index, slice key, slice url)
{
    for (deletion *d; (d = cd_lru_oldest(&index->deleted));)
        settle(index, take(&index->deleted, d));
    if (key.len == 0)
        return;
    const cd_key name = nginx_index_name(index, key);
    if (!cd_lru_find(&index->asked, cd_shorten(&name)))
        return;
    nginx_index_explain(index, &name,
                        is_nearly_full(index, 0) ? NGINX_UNKNOWN_CAUSE : NGINX_REMOVED, url);
}

/* `r` is NULL for a file that was never read. The inferred cause stands if nginx does not answer.
 */
static void note_deletion(nginx_index *index, const cd_key *name, const nginx_record *r,
                          bool was_seen)
{
    const uint64_t now_ms = uv_now(index->host->loop);
    index->burst_files = now_ms - index->deleted_ms < MAX_WAIT_MS ? index->burst_files + 1 : 1;
    index->deleted_ms = now_ms;
    deletion d = {.name = *name,
                  .moment = moment_now(),
                  .used = r ? r->used : (uint32_t)clock_unix_s(),
                  .needs_asking = index->owner.ask != NULL,
                  .was_seen = was_seen,
                  .cause = r ? infer_cause(index, r) : NGINX_UNKNOWN_CAUSE};
    if (d.cause == NGINX_EVICTED && !d.needs_asking)
        return;
    if (r)
        d.url = strndup(nginx_table_url(r).at, nginx_table_url(r).len);
    put(index, &index->deleted, d);
    if (index->deleted.count > MAX_DELETIONS)
        // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): the table owns the URL
        settle(index, take(&index->deleted, cd_lru_oldest(&index->deleted)));
}

/* Files that have gone. */

/* Says whether peerd was deleting the file. */
static bool take_erasure_event(nginx_index *index, const cd_key *name)
{
    erasure *e = cd_lru_find(&index->erasing, cd_shorten(name));
    if (!e)
        return false;
    e->is_queued = false;
    e->events--;
    if (e->events == 0)
        cd_lru_remove(&index->erasing, e);
    return true;
}

static void forget(nginx_index *index, const cd_key *name)
{
    nginx_record r;
    if (!nginx_index_extract(index, name, &r))
        return;
    nginx_withdraw_variant(index, &r);
    if (!r.fault && r.is_main)
        index->host->remove(index->host->node, &r.url, CD_EVICTED);
}

static void take_deletion(nginx_index *index, const cd_key *name, bool was_seen)
{
    const nginx_record *r = nginx_table_find(&index->files, name);
    if (!take_erasure_event(index, name) && !(r && r->fault))
        note_deletion(index, name, r, was_seen);
    forget(index, name);
}

void nginx_index_deleted(nginx_index *index, const cd_key *name)
{
    take_deletion(index, name, true);
}

void nginx_index_directory_deleted(nginx_index *index)
{
    index->wiped_until_ms = uv_now(index->host->loop) + EMPTYING_MS;
}

void nginx_index_confirm_deleted(nginx_index *index, const cd_key *name)
{
    /* A record is left if the file was read just before it went. */
    const nginx_record *r = nginx_table_find(&index->files, name);
    deletion d;
    if (r && !r->fault && take_named(index, name, &d)) {
        free(d.url);
        note_deletion(index, name, r, true);
    }
    forget(index, name);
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
    for (size_t at = 0; at < unseen.len; at += sizeof(cd_key))
        take_deletion(index, (const cd_key *)(unseen.data + at), false);
    cd_buf_free(&unseen);
    index->swept_shards++;
    index->has_scanned |= index->swept_shards == CD_SHARDS;
    return index->swept_shards == CD_SHARDS;
}

/* Files that peerd purges. */

/* The file may be there, and yet to be read. */
static void list_by_key(const nginx_index *index, const nginx_keys *keys, slice url, cd_buf *names)
{
    nginx_text key;
    if (!nginx_key_from_url(keys, url, &key))
        return;
    const cd_key name = nginx_index_name(index, nginx_text_slice(&key));
    if (!nginx_table_find(&index->files, &name))
        cd_buf_put(names, &name, sizeof name);
}

void nginx_index_list_covered(nginx_index *index, const cd_purge *purge, cd_buf *names)
{
    nginx_table_list_covered(&index->files, purge, names);
    if (purge->kind == CD_PURGE_URL && purge->mode == CD_PURGE_HARD && index->owner.keys)
        list_by_key(index, index->owner.keys, purge->text, names);
}

bool nginx_index_is_erasing(const nginx_index *index, const cd_key *name)
{
    const erasure *e = cd_lru_find(&index->erasing, cd_shorten(name));
    return e && e->is_queued;
}

bool nginx_index_begin_erasure(nginx_index *index, const cd_key *name)
{
    erasure *e = cd_lru_use(&index->erasing, cd_shorten(name), uv_now(index->host->loop));
    if (!e)
        return false;
    e->events++;
    e->is_queued = true;
    nginx_record *r = nginx_table_find(&index->files, name);
    if (r) {
        r->sharing = (nginx_sharing){0};
        r->usable_until = 0;
    }
    return true;
}

void nginx_index_end_erasure(nginx_index *index, const cd_key *name, bool had_file)
{
    erasure *e = cd_lru_find(&index->erasing, cd_shorten(name));
    if (e && had_file)
        e->is_queued = false;
    else
        take_erasure_event(index, name);
}
