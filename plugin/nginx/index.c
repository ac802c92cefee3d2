#include "plugin/nginx/index.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "digest/core/assert.h"
#include "digest/util/log.h"
#include "plugin/nginx/names.h"
#include "plugin/nginx/table.h"

enum {
    USUAL_HEAD_BYTES = 4096,
    INDEX_BYTES_PER_FILE = 128, /* of nginx's keys_zone */
    LOG_LAG_S = 2,
    MAX_UNREAD = 64,
};

struct nginx_index {
    const plugin_host *host;
    const nginx_settings *settings;
    nginx_namer *namer;

    nginx_table files;
    uint8_t scan;
    unsigned swept_shards;
    cd_key unread[MAX_UNREAD]; /* the last files that were deleted before we could read them */
    size_t unread_count;

    nginx_index_metrics metrics;
    log_limit fault_log[NGINX_FAULT_KINDS];
    uint8_t head[NGINX_MAX_HEAD_BYTES];
};

nginx_index *nginx_index_new(const plugin_host *host, const nginx_settings *settings)
{
    nginx_index *index = calloc(1, sizeof *index);
    if (!index)
        return NULL;
    index->host = host;
    index->settings = settings;
    index->namer = nginx_namer_new();
    const bool has_table = nginx_table_init(&index->files, uv_hrtime());
    if (has_table && index->namer)
        return index;
    nginx_index_free(index);
    return NULL;
}

void nginx_index_free(nginx_index *index)
{
    if (!index)
        return;
    nginx_namer_free(index->namer);
    nginx_table_free(&index->files);
    free(index);
}

const nginx_index_metrics *nginx_index_get_metrics(const nginx_index *index)
{
    return &index->metrics;
}

static nginx_record *record_of_key(const nginx_index *index, slice key)
{
    const cd_key name = nginx_main_name(index->namer, key);
    return nginx_table_find(&index->files, &name);
}

static bool extract(nginx_index *index, const cd_key *name, nginx_record *r)
{
    if (!nginx_table_take(&index->files, name, r))
        return false;
    CD_ASSERT(index->metrics.files[r->fault] > 0);
    index->metrics.files[r->fault]--;
    return true;
}

/* Reading files. */

/* Reads the usual size of a head first, and the largest only if that was too little. */
static nginx_fault read_head(nginx_index *index, int fd, nginx_file *file, cd_error *err)
{
    for (size_t len = USUAL_HEAD_BYTES;; len = sizeof index->head) {
        const ssize_t got = pread(fd, index->head, len, 0);
        if (got < 0)
            return NGINX_UNREADABLE;
        if (nginx_file_parse((cd_span){index->head, (size_t)got}, file, err))
            return NGINX_NO_FAULT;
        if (err->code != CD_TRUNCATED || len == sizeof index->head)
            return NGINX_MALFORMED;
    }
}

/* With NGINX_UNREADABLE, errno has the cause. */
static nginx_fault load(nginx_index *index, const char *path, nginx_file *file, struct stat *info,
                        cd_error *err)
{
    nginx_fault fault = NGINX_UNREADABLE;
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOFOLLOW);
    if (fd >= 0 && fstat(fd, info) == 0)
        fault = read_head(index, fd, file, err);
    const int error = errno;
    if (fault == NGINX_UNREADABLE)
        cd_error_set(err, CD_IO, "%s", strerror(error));
    if (fd >= 0)
        close(fd);
    errno = error;
    return fault;
}

static nginx_fault identify(const nginx_index *index, const char *path, const cd_key *name,
                            const nginx_file *file, cd_key *url_key, cd_error *err)
{
    nginx_text url;
    if (strcmp(path, nginx_zone_path(&index->settings->zone, name).text) != 0) {
        cd_error_set(err, CD_INVALID, "the levels of nginx-cache-path would put it elsewhere");
        return NGINX_MISPLACED;
    }
    if (!nginx_key_to_url(&index->settings->keys, file->key, &url)) {
        cd_error_set(err, CD_INVALID, "nginx-cache-key does not describe its key \"%.*s\"",
                     SLICE_ARG(file->key));
        return NGINX_OTHER_KEY;
    }
    *url_key = cd_key_of_url(index->host->hasher, url.at, url.len);
    return NGINX_NO_FAULT;
}

/* Keys of another form are not logged, since HEAD requests and very long URLs make some. */
static void report(nginx_index *index, nginx_fault fault, const char *path, cd_error *err)
{
    cd_error_prefix(err, "%s", path);
    index->metrics.example[fault] = *err;
    if (fault != NGINX_OTHER_KEY)
        log_limited(&index->fault_log[fault], LOG_LEVEL_WARNING,
                    "%s; it is not advertised, and `digestctl doctor` has the fix", err->text);
}

/* A URL with variants is advertised for as long as the last of them is fresh. */
static void advertise(const nginx_index *index, const nginx_record *r, const nginx_file *file,
                      const cd_key *main_name)
{
    const plugin_host *host = index->host;
    uint32_t expires = nginx_file_shared_until(file);
    if (file->vary.len > 0) {
        if (!r->is_main && access(nginx_zone_path(&index->settings->zone, main_name).text, F_OK))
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

/* A revalidation rewrites a file's times but not its headers, so this holds only for a new file. */
static bool outlives_its_ttl(const nginx_file *file, const struct stat *info)
{
    return file->freshness.accel_expires_s != HTTP_ABSENT && file->freshness.date != HTTP_ABSENT &&
           file->valid_until > file->stored + file->freshness.accel_expires_s + 1 &&
           llabs(info->st_mtime - file->freshness.date) <= 1;
}

void nginx_index_read(nginx_index *index, const char *path, const cd_key *name)
{
    nginx_file file = {0};
    struct stat info = {0};
    cd_error err = {CD_OK};
    nginx_record r = {.scan = index->scan};
    nginx_fault fault = load(index, path, &file, &info, &err);
    if (fault == NGINX_UNREADABLE && errno == ENOENT)
        return; /* the event of its deletion follows */
    if (!fault)
        fault = identify(index, path, name, &file, &r.url, &err);
    if (fault)
        report(index, fault, path, &err);

    const cd_key main_name = fault ? *name : nginx_main_name(index->namer, file.key);
    r.fault = (uint8_t)fault;
    r.is_main = cd_key_equal(name, &main_name);
    r.used = (uint32_t)info.st_mtime;
    r.size_kib = (uint32_t)(info.st_blocks / 2);
    r.valid_until = file.valid_until;
    r.inode = (uint32_t)info.st_ino;

    nginx_record old;
    const bool known = extract(index, name, &old);
    if (known) {
        r.used = old.used > r.used ? old.used : r.used;
        r.replaced_fresh =
            old.inode == r.inode ? old.replaced_fresh : old.valid_until > file.stored;
        if (fault && !old.fault && old.is_main)
            index->host->remove(index->host->node, &old.url, CD_EVICTED);
    }
    if (!nginx_table_put(&index->files, name, &r))
        return; /* out of memory: it goes unadvertised */
    index->metrics.files[fault]++;
    if (fault)
        return;
    index->metrics.ttl_extended +=
        (!known || old.inode != r.inode) && outlives_its_ttl(&file, &info);
    advertise(index, &r, &file, &main_name);
}

bool nginx_index_select(nginx_index *index, slice key, const route_request *request,
                        nginx_file *file)
{
    const nginx_zone *zone = &index->settings->zone;
    const cd_key name = nginx_main_name(index->namer, key);
    struct stat info;
    cd_error err;
    if (load(index, nginx_zone_path(zone, &name).text, file, &info, &err))
        return false;
    if (file->vary.len == 0)
        return true;
    const cd_key variant = nginx_variant_name(index->namer, &name, file->vary, request);
    if (cd_key_equal(&variant, &file->variant))
        return true;
    return load(index, nginx_zone_path(zone, &variant).text, file, &info, &err) == NGINX_NO_FAULT;
}

/* Deletions. */

/* With a margin, since we see the cache a little late. */
static bool is_nearly_full(const nginx_index *index)
{
    const nginx_zone *zone = &index->settings->zone;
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
    const int64_t idle_s = (int64_t)time(NULL) - r->used;
    CD_ASSERT(index->files.count > 0);
    const uint64_t mean_used = index->files.total_used / index->files.count;
    return idle_s + LOG_LAG_S >= (int64_t)(index->settings->zone.inactive_s / 4 * 3) ||
           (is_nearly_full(index) && r->used <= mean_used + LOG_LAG_S);
}

static void purge(nginx_index *index, const cd_key *url)
{
    index->host->purge(index->host->node, url);
    index->metrics.purges++;
}

void nginx_index_deleted(nginx_index *index, const cd_key *name)
{
    const nginx_record *held = nginx_table_find(&index->files, name);
    if (!held) {
        index->unread[index->unread_count++ % MAX_UNREAD] = *name;
        return;
    }
    const bool evicted = could_be_evicted(index, held);
    nginx_record r;
    const bool known = extract(index, name, &r);
    if (!known || r.fault)
        return;
    if (!evicted)
        purge(index, &r.url);
    else if (r.is_main)
        index->host->remove(index->host->node, &r.url, CD_EVICTED);
}

void nginx_index_begin_scan(nginx_index *index)
{
    index->scan++;
    index->swept_shards = 0;
    index->host->begin_resync(index->host->node);
}

bool nginx_index_end_scan(nginx_index *index)
{
    cd_buf unseen = {0};
    nginx_table_list_unseen(&index->files, index->swept_shards, index->scan, &unseen);
    for (size_t at = 0; at < unseen.len; at += sizeof(cd_key))
        nginx_index_deleted(index, (const cd_key *)(unseen.data + at));
    cd_buf_free(&unseen);
    if (++index->swept_shards < CD_SHARDS)
        return false;
    index->host->end_resync(index->host->node);
    return true;
}

/* What nginx tells us of its requests. */

bool nginx_index_used(nginx_index *index, slice key)
{
    nginx_record *r = record_of_key(index, key);
    if (r)
        nginx_table_touch(&index->files, r, (uint32_t)time(NULL));
    return r != NULL;
}

void nginx_index_bypassed(nginx_index *index, slice key)
{
    const plugin_host *host = index->host;
    nginx_record *r = record_of_key(index, key);
    if (!r || r->fault || !r->replaced_fresh)
        return;
    r->replaced_fresh = false;
    const cd_entry *advertised = cd_keyset_find(host->keys(host->node), &r->url);
    const uint32_t expires = advertised ? advertised->expires : 0;
    purge(index, &r->url);
    if (expires)
        host->add(host->node, &r->url, expires);
}

void nginx_index_missed(nginx_index *index, slice key, const cd_key *url)
{
    const cd_key name = nginx_main_name(index->namer, key);
    for (size_t i = 0; i < MAX_UNREAD && i < index->unread_count; i++) {
        if (cd_key_equal(&index->unread[i], &name)) {
            index->unread[i] = (cd_key){{0}};
            purge(index, url);
        }
    }
}
