#include "plugin/nginx/store.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "digest/util/log.h"
#include "plugin/nginx/names.h"

enum {
    USUAL_HEAD_BYTES = 4096,
    INDEX_BYTES_PER_FILE = 128, /* of nginx's keys_zone */
    LOG_LAG_S = 2,
    MAX_UNREAD = 64,
    NO_RECORD = 0,
};

typedef struct record {
    cd_key url;
    uint32_t used; /* Unix time, as far as we know */
    uint32_t size_kib;
    uint32_t inode; /* its low bits; in a free record, the next free one */
    uint8_t fault;  /* with one, `url` is unknown */
    uint8_t scan;   /* the last one that saw it */
    bool is_main;
    bool replaced_fresh;
} record;

struct nginx_store {
    const plugin_host *host;
    const nginx_settings *settings;
    nginx_namer *namer;

    cd_keyset *files; /* by name, each with its record's number as the tag */
    cd_buf records;
    uint32_t first_free;
    uint64_t total_kib;
    uint64_t total_used; /* for the mean */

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
    if (store && (store->files = cd_keyset_new(uv_hrtime())) &&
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
    cd_keyset_free(store->files);
    cd_buf_free(&store->records);
    free(store);
}

const nginx_store_figures *nginx_store_describe(const nginx_store *store)
{
    return &store->figures;
}

/* The table. Records are numbered from 1. */

static record *record_at(const nginx_store *store, uint32_t number)
{
    return (record *)(void *)store->records.data + (number - 1);
}

static record *record_named(const nginx_store *store, const cd_key *name)
{
    const cd_entry *entry = cd_keyset_find(store->files, name);
    return entry ? record_at(store, entry->tag) : NULL;
}

static record *record_of_key(const nginx_store *store, slice key)
{
    const cd_key name = nginx_main_name(store->namer, key);
    return record_named(store, &name);
}

static bool insert(nginx_store *store, const cd_key *name, const record *r, uint32_t expires)
{
    if (store->first_free == NO_RECORD) {
        store->records.failed = false; /* there may be memory by now */
        if (!cd_buf_extend(&store->records, sizeof *r))
            return false;
        store->first_free = (uint32_t)(store->records.len / sizeof *r);
        record_at(store, store->first_free)->inode = NO_RECORD;
    }
    cd_entry *entry = cd_keyset_put(store->files, name, expires, &(bool){false});
    if (!entry)
        return false;
    entry->tag = store->first_free;
    store->first_free = record_at(store, entry->tag)->inode;
    *record_at(store, entry->tag) = *r;
    store->total_kib += r->size_kib;
    store->total_used += r->used;
    store->figures.files[r->fault]++;
    return true;
}

static bool extract(nginx_store *store, const cd_key *name, record *r, uint32_t *expires)
{
    cd_entry entry;
    if (!cd_keyset_remove(store->files, name, &entry))
        return false;
    *r = *record_at(store, entry.tag);
    *expires = entry.expires;
    record_at(store, entry.tag)->inode = store->first_free;
    store->first_free = entry.tag;
    store->total_kib -= r->size_kib;
    store->total_used -= r->used;
    store->figures.files[r->fault]--;
    return true;
}

/* Reading files. */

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
        cd_error_set(err, error == ENOENT ? CD_GAP : CD_IO, "%s", strerror(error));
    if (fd >= 0)
        close(fd);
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
static void advertise(const nginx_store *store, const record *r, const nginx_file *file,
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
    record r = {.scan = store->scan};
    nginx_fault fault = load(store, path, &file, &info, &err);
    if (err.code == CD_GAP)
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
    r.inode = (uint32_t)info.st_ino;

    record old;
    uint32_t old_expires;
    const bool known = extract(store, name, &old, &old_expires);
    if (known) {
        r.used = old.used > r.used ? old.used : r.used;
        r.replaced_fresh = old.inode == r.inode ? old.replaced_fresh : old_expires > file.stored;
        if (fault && !old.fault && old.is_main)
            store->host->remove(store->host->node, &old.url, CD_EVICTED);
    }
    if (!insert(store, name, &r, file.valid_until) || fault)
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
           (zone->max_bytes > 0 && store->total_kib * 1024 >= zone->max_bytes / 4 * 3) ||
           cd_keyset_count(store->files) * INDEX_BYTES_PER_FILE >= zone->index_bytes / 2;
}

/*
 * Stock nginx is purged with rm, and inotify does not say who deleted a file. But nginx itself
 * deletes only what has been idle for `inactive`, or the least recently used of a full cache.
 */
static bool could_be_evicted(const nginx_store *store, const record *r)
{
    const int64_t idle_s = (int64_t)time(NULL) - r->used;
    const uint64_t mean_used = store->total_used / cd_keyset_count(store->files);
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
    const record *held = record_named(store, name);
    if (!held) {
        store->unread[store->unread_count++ % MAX_UNREAD] = *name;
        return;
    }
    const bool evicted = could_be_evicted(store, held);
    record r;
    if (!extract(store, name, &r, &(uint32_t){0}) || r.fault)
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

typedef struct sweep {
    const nginx_store *store;
    cd_buf unseen; /* names */
} sweep;

static void collect_unseen(void *context, const cd_entry *entry)
{
    sweep *s = context;
    if (record_at(s->store, entry->tag)->scan != s->store->scan)
        cd_buf_put(&s->unseen, &entry->key, sizeof entry->key);
}

bool nginx_store_end_scan(nginx_store *store)
{
    sweep s = {store};
    cd_keyset_visit(store->files, store->swept_shards, collect_unseen, &s);
    for (size_t at = 0; at < s.unseen.len; at += sizeof(cd_key))
        nginx_store_deleted(store, (const cd_key *)(s.unseen.data + at));
    cd_buf_free(&s.unseen);
    if (++store->swept_shards < CD_SHARDS)
        return false;
    store->host->end_resync(store->host->node);
    return true;
}

/* What nginx tells us of its requests. */

bool nginx_store_used(nginx_store *store, slice key)
{
    record *r = record_of_key(store, key);
    const uint32_t now = (uint32_t)time(NULL);
    if (r && now > r->used) {
        store->total_used += now - r->used;
        r->used = now;
    }
    return r != NULL;
}

void nginx_store_bypassed(nginx_store *store, slice key)
{
    const plugin_host *host = store->host;
    record *r = record_of_key(store, key);
    if (!r || r->fault || !r->replaced_fresh)
        return;
    r->replaced_fresh = false;
    const cd_entry *advertised = cd_keyset_find(host->keys(host->node), &r->url);
    const uint32_t expires = advertised ? advertised->expires : 0;
    purge(store, &r->url);
    if (expires)
        host->add(host->node, &r->url, expires);
}

void nginx_store_purged(nginx_store *store, slice key, const cd_key *url)
{
    const cd_key name = nginx_main_name(store->namer, key);
    if (access(nginx_zone_path(&store->settings->zone, &name).text, F_OK) != 0)
        purge(store, url);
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
