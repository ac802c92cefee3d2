#include "plugin/nginx/store.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "digest/util/log.h"
#include "plugin/nginx/names.h"
#include "plugin/nginx/table.h"

enum {
    USUAL_HEAD_BYTES = 4096,
    INDEX_BYTES_PER_FILE = 128, /* of nginx's keys_zone */
    LOG_LAG_S = 2,
    MAX_UNREAD = 64,
};

struct nginx_store {
    const plugin_host *host;
    const nginx_settings *settings;
    nginx_namer *namer;

    nginx_table files;
    uint8_t scan;
    unsigned swept_shards;
    cd_key unread[MAX_UNREAD]; /* the last files that were deleted before we could read them */
    size_t unread_count;

    nginx_store_figures figures;
    log_limit fault_log[NGINX_FAULT_KINDS];
    uint8_t head[NGINX_MAX_HEAD_BYTES];
};

nginx_store *nginx_store_new(const plugin_host *host, const nginx_settings *settings)
{
    nginx_store *store = calloc(1, sizeof *store);
    if (store && nginx_table_init(&store->files, uv_hrtime()) &&
        (store->namer = nginx_namer_new())) {
        store->host = host;
        store->settings = settings;
        return store;
    }
    nginx_store_free(store);
    return NULL;
}

void nginx_store_free(nginx_store *store)
{
    if (!store)
        return;
    nginx_namer_free(store->namer);
    nginx_table_free(&store->files);
    free(store);
}

const nginx_store_figures *nginx_store_describe(const nginx_store *store)
{
    return &store->figures;
}

static nginx_record *record_of_key(const nginx_store *store, slice key)
{
    const cd_key name = nginx_main_name(store->namer, key);
    return nginx_table_find(&store->files, &name);
}

static bool extract(nginx_store *store, const cd_key *name, nginx_record *r)
{
    if (!nginx_table_take(&store->files, name, r))
        return false;
    store->figures.files[r->fault]--;
    return true;
}

/* Reading files. */

/* With NGINX_UNREADABLE, errno has the cause. */
static nginx_fault load(nginx_store *store, const char *path, nginx_file *file, struct stat *info,
                        cd_error *err)
{
    nginx_fault fault = NGINX_UNREADABLE;
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOFOLLOW);
    if (fd >= 0 && fstat(fd, info) == 0) {
        for (size_t len = USUAL_HEAD_BYTES;; len = sizeof store->head) {
            const ssize_t got = pread(fd, store->head, len, 0);
            fault = got < 0 ? NGINX_UNREADABLE
                    : nginx_file_parse((cd_span){store->head, (size_t)got}, file, err)
                        ? NGINX_NO_FAULT
                        : NGINX_MALFORMED;
            if (fault != NGINX_MALFORMED || err->code != CD_TRUNCATED || len == sizeof store->head)
                break;
        }
    }
    const int error = errno;
    if (fault == NGINX_UNREADABLE)
        cd_error_set(err, CD_IO, "%s", strerror(error));
    if (fd >= 0)
        close(fd);
    errno = error;
    return fault;
}

static nginx_fault identify(const nginx_store *store, const char *path, const cd_key *name,
                            const nginx_file *file, cd_key *url_key, cd_error *err)
{
    nginx_text url;
    if (strcmp(path, nginx_zone_path(&store->settings->zone, name).text) != 0) {
        cd_error_set(err, CD_INVALID, "the levels of nginx-cache-path would put it elsewhere");
        return NGINX_MISPLACED;
    }
    if (!nginx_key_to_url(&store->settings->keys, file->key, &url)) {
        cd_error_set(err, CD_INVALID, "nginx-cache-key does not describe its key \"%.*s\"",
                     SLICE_ARG(file->key));
        return NGINX_OTHER_KEY;
    }
    *url_key = cd_key_of_url(store->host->hasher, url.at, url.len);
    return NGINX_NO_FAULT;
}

/* A stray key is no news: HEAD requests and very long URLs make them. The doctor weighs them. */
static void report(nginx_store *store, nginx_fault fault, const char *path, cd_error *err)
{
    cd_error_prefix(err, "%s", path);
    store->figures.example[fault] = *err;
    if (fault != NGINX_OTHER_KEY)
        log_limited(&store->fault_log[fault], LOG_LEVEL_WARNING,
                    "%s; it is not advertised, and `digestctl doctor` has the cure", err->text);
}

/* A URL with variants is advertised for as long as the last of them is fresh. */
static void advertise(const nginx_store *store, const nginx_record *r, const nginx_file *file,
                      const cd_key *main_name)
{
    const plugin_host *host = store->host;
    uint32_t expires = nginx_file_shared_until(file);
    if (file->vary.len > 0) {
        if (!r->is_main && access(nginx_zone_path(&store->settings->zone, main_name).text, F_OK))
            return;
        const cd_entry *others = cd_keyset_find(host->keys(host->node), &r->url);
        if (others && others->expires > expires)
            expires = others->expires;
    }
    if (expires > time(NULL))
        host->add(host->node, &r->url, expires);
    else
        host->remove(host->node, &r->url, CD_EXPIRED);
}

/* A revalidation rewrites a file's times but not its headers, so only a new file can tell. */
static bool is_prolonged(const nginx_file *file, const struct stat *info)
{
    return file->terms.left_s != NGINX_UNSTATED && file->terms.date != NGINX_UNSTATED &&
           file->valid_until > file->stored + file->terms.left_s + 1 &&
           llabs(info->st_mtime - file->terms.date) <= 1;
}

void nginx_store_read(nginx_store *store, const char *path, const cd_key *name)
{
    nginx_file file = {0};
    struct stat info = {0};
    cd_error err = {CD_OK};
    nginx_record r = {.scan = store->scan};
    nginx_fault fault = load(store, path, &file, &info, &err);
    if (fault == NGINX_UNREADABLE && errno == ENOENT)
        return; /* the event of its deletion follows */
    if (!fault)
        fault = identify(store, path, name, &file, &r.url, &err);
    if (fault)
        report(store, fault, path, &err);

    const cd_key main_name = fault ? *name : nginx_main_name(store->namer, file.key);
    r.fault = (uint8_t)fault;
    r.is_main = cd_key_equal(name, &main_name);
    r.used = (uint32_t)info.st_mtime;
    r.size_kib = (uint32_t)(info.st_blocks / 2);
    r.valid_until = file.valid_until;
    r.inode = (uint32_t)info.st_ino;

    nginx_record old;
    const bool known = extract(store, name, &old);
    if (known) {
        r.used = old.used > r.used ? old.used : r.used;
        r.replaced_fresh =
            old.inode == r.inode ? old.replaced_fresh : old.valid_until > file.stored;
        if (fault && !old.fault && old.is_main)
            store->host->remove(store->host->node, &old.url, CD_EVICTED);
    }
    if (!nginx_table_put(&store->files, name, &r))
        return; /* out of memory: it goes unadvertised */
    store->figures.files[fault]++;
    if (fault)
        return;
    store->figures.prolonged += (!known || old.inode != r.inode) && is_prolonged(&file, &info);
    advertise(store, &r, &file, &main_name);
}

bool nginx_store_select(nginx_store *store, slice key, const route_request *request,
                        nginx_file *file)
{
    const nginx_zone *zone = &store->settings->zone;
    const cd_key name = nginx_main_name(store->namer, key);
    struct stat info;
    cd_error err;
    if (load(store, nginx_zone_path(zone, &name).text, file, &info, &err))
        return false;
    if (file->vary.len == 0)
        return true;
    const cd_key variant = nginx_variant_name(store->namer, &name, file->vary, request);
    return cd_key_equal(&variant, &file->variant) ||
           !load(store, nginx_zone_path(zone, &variant).text, file, &info, &err);
}

/* Deletions. */

/* With a margin, since we see the cache a little late. */
static bool is_nearly_full(const nginx_store *store)
{
    const nginx_zone *zone = &store->settings->zone;
    return zone->min_free_bytes > 0 ||
           (zone->max_bytes > 0 && store->files.total_kib * 1024 >= zone->max_bytes / 4 * 3) ||
           store->files.count * INDEX_BYTES_PER_FILE >= zone->index_bytes / 2;
}

/*
 * Stock nginx is purged with rm, and inotify does not say who deleted a file. But nginx itself
 * deletes only what has been idle for `inactive`, or the least recently used of a full cache.
 */
static bool could_be_evicted(const nginx_store *store, const nginx_record *r)
{
    const int64_t idle_s = (int64_t)time(NULL) - r->used;
    const uint64_t mean_used = store->files.total_used / store->files.count;
    return idle_s + LOG_LAG_S >= (int64_t)(store->settings->zone.inactive_s / 4 * 3) ||
           (is_nearly_full(store) && r->used <= mean_used + LOG_LAG_S);
}

static void purge(nginx_store *store, const cd_key *url)
{
    store->host->purge(store->host->node, url);
    store->figures.purges++;
}

void nginx_store_deleted(nginx_store *store, const cd_key *name)
{
    const nginx_record *held = nginx_table_find(&store->files, name);
    if (!held) {
        store->unread[store->unread_count++ % MAX_UNREAD] = *name;
        return;
    }
    const bool evicted = could_be_evicted(store, held);
    nginx_record r;
    if (!extract(store, name, &r) || r.fault)
        return;
    if (!evicted)
        purge(store, &r.url);
    else if (r.is_main)
        store->host->remove(store->host->node, &r.url, CD_EVICTED);
}

void nginx_store_begin_scan(nginx_store *store)
{
    store->scan++;
    store->swept_shards = 0;
    store->host->begin_resync(store->host->node);
}

bool nginx_store_end_scan(nginx_store *store)
{
    cd_buf unseen = {0};
    nginx_table_list_unseen(&store->files, store->swept_shards, store->scan, &unseen);
    for (size_t at = 0; at < unseen.len; at += sizeof(cd_key))
        nginx_store_deleted(store, (const cd_key *)(unseen.data + at));
    cd_buf_free(&unseen);
    if (++store->swept_shards < CD_SHARDS)
        return false;
    store->host->end_resync(store->host->node);
    return true;
}

/* What nginx tells us of its requests. */

bool nginx_store_used(nginx_store *store, slice key)
{
    nginx_record *r = record_of_key(store, key);
    if (r)
        nginx_table_touch(&store->files, r, (uint32_t)time(NULL));
    return r != NULL;
}

void nginx_store_bypassed(nginx_store *store, slice key)
{
    const plugin_host *host = store->host;
    nginx_record *r = record_of_key(store, key);
    if (!r || r->fault || !r->replaced_fresh)
        return;
    r->replaced_fresh = false;
    const cd_entry *advertised = cd_keyset_find(host->keys(host->node), &r->url);
    const uint32_t expires = advertised ? advertised->expires : 0;
    purge(store, &r->url);
    if (expires)
        host->add(host->node, &r->url, expires);
}

void nginx_store_missed(nginx_store *store, slice key, const cd_key *url)
{
    const cd_key name = nginx_main_name(store->namer, key);
    for (size_t i = 0; i < MAX_UNREAD && i < store->unread_count; i++) {
        if (cd_key_equal(&store->unread[i], &name)) {
            store->unread[i] = (cd_key){{0}};
            purge(store, url);
        }
    }
}
