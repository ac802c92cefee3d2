#include "plugin/nginx/index.h"

#include <errno.h>
#include <stdlib.h>
#include <time.h>

#include "digest/core/assert.h"
#include "digest/util/log.h"
#include "plugin/nginx/names.h"
#include "plugin/nginx/table.h"

enum {
    INDEX_BYTES_PER_FILE = 128, /* of nginx's keys_zone */
    LOG_LAG_S = 2,
    MAX_UNREAD = 64,
    MAX_VARY_HEADERS = 1024,
};

struct nginx_index {
    const plugin_host *host;
    const nginx_keys *keys;
    const nginx_zone *zone;
    nginx_namer *namer;

    nginx_table files;
    text_list vary_headers; /* each different one, numbered from 1 */
    uint8_t scan;
    unsigned swept_shards;
    cd_key unread[MAX_UNREAD]; /* the last files that were deleted before we could read them */
    size_t unread_count;

    nginx_index_metrics metrics;
    log_limit fault_log[NGINX_FAULT_KINDS];
};

nginx_index *nginx_index_new(const plugin_host *host, const nginx_keys *keys,
                             const nginx_zone *zone)
{
    nginx_index *index = calloc(1, sizeof *index);
    if (!index)
        return NULL;
    index->host = host;
    index->keys = keys;
    index->zone = zone;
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
    text_list_free(&index->vary_headers);
    free(index);
}

const nginx_index_metrics *nginx_index_get_metrics(const nginx_index *index)
{
    return &index->metrics;
}

cd_key nginx_index_name(const nginx_index *index, slice key)
{
    return nginx_main_name(index->namer, key);
}

static bool extract(nginx_index *index, const cd_key *name, nginx_record *r)
{
    if (!nginx_table_take(&index->files, name, r))
        return false;
    CD_ASSERT(index->metrics.files[r->fault] > 0);
    index->metrics.files[r->fault]--;
    return true;
}

/* New and changed files. */

/* Finds the file's URL, or says in `err` why it has none. */
static nginx_fault identify(const nginx_index *index, const nginx_result *read, cd_key *url_key,
                            cd_error *err)
{
    if (read->error) {
        cd_error_set(err, CD_IO, "%s", strerror(read->error));
        return NGINX_UNREADABLE;
    }
    if (read->malformed.code != CD_OK) {
        *err = read->malformed;
        return NGINX_MALFORMED;
    }
    if (strcmp(read->path.text, nginx_zone_path(index->zone, &read->job.name).text) != 0) {
        cd_error_set(err, CD_INVALID, "the levels of nginx-cache-path would put it elsewhere");
        return NGINX_MISPLACED;
    }
    nginx_text url;
    if (!nginx_key_to_url(index->keys, read->file.key, &url)) {
        cd_error_set(err, CD_INVALID, "nginx-cache-key does not describe its key \"%.*s\"",
                     SLICE_ARG(read->file.key));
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

/* 0 if there is no room for another. */
static uint16_t number_vary(nginx_index *index, slice vary)
{
    text_list *known = &index->vary_headers;
    for (size_t i = 0; i < known->count; i++)
        if (slice_is(vary, known->items[i]))
            return (uint16_t)(i + 1);
    if (known->count == MAX_VARY_HEADERS || !text_list_add(known, vary.at, vary.len))
        return 0;
    return (uint16_t)known->count;
}

/* Fills in what nginx_index_select() needs. */
static nginx_admission admit(nginx_index *index, const nginx_file *file, nginx_record *r)
{
    if (file->vary.len > 0) {
        r->variant = (uint32_t)cd_key_half(&file->variant, 0);
        r->vary = number_vary(index, file->vary);
        if (!r->vary)
            return NGINX_UNKNOWN_VARIANT;
    }
    r->sharing = nginx_file_sharing(file);
    const nginx_admission admission = nginx_file_admission(file);
    const bool came_stale = admission == NGINX_ADVERTISED && r->sharing.until <= file->stored;
    return came_stale ? NGINX_CAME_STALE : admission;
}

/* A URL with variants is advertised for as long as the last of them is fresh. */
static void advertise(const nginx_index *index, const nginx_record *r)
{
    const plugin_host *host = index->host;
    uint32_t expires = r->sharing.until;
    const cd_entry *others = r->vary ? cd_keyset_find(host->keys(host->node), &r->url) : NULL;
    if (others && others->expires > expires)
        expires = others->expires;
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

static void count_new_file(nginx_index *index, const nginx_result *read, nginx_fault fault,
                           nginx_admission admission)
{
    if (fault == NGINX_OTHER_KEY) {
        /* A URL is longer than its key by its scheme and host at most. */
        const bool is_long = read->file.key.len + sizeof(nginx_base) > NGINX_MAX_URL_LEN;
        index->metrics.admissions[is_long ? NGINX_LONG_URL : NGINX_NOT_A_URL]++;
    } else if (!fault) {
        index->metrics.admissions[admission]++;
        index->metrics.ttl_extended += outlives_its_ttl(&read->file, &read->info);
    }
}

static void put_file(nginx_index *index, const nginx_result *read)
{
    const nginx_file *file = &read->file;
    nginx_record r = {.valid_until = file->valid_until,
                      .used = (uint32_t)read->info.st_mtime,
                      .size_kib = (uint32_t)(read->info.st_blocks / 2),
                      .inode = (uint32_t)read->info.st_ino,
                      .scan = index->scan,
                      .is_main = read->is_main};
    cd_error err = {CD_OK};
    const nginx_fault fault = identify(index, read, &r.url, &err);
    r.fault = (uint8_t)fault;
    if (fault)
        report(index, fault, read->path.text, &err);
    const nginx_admission admission = fault ? NGINX_NOT_A_URL : admit(index, file, &r);

    nginx_record old;
    const bool known = extract(index, &read->job.name, &old);
    if (known) {
        r.used = old.used > r.used ? old.used : r.used;
        r.replacements = old.replacements;
        r.replaced_fresh =
            old.inode == r.inode ? old.replaced_fresh : old.valid_until > file->stored;
        if (fault && !old.fault && old.is_main)
            index->host->remove(index->host->node, &old.url, CD_EVICTED);
    }
    if (!nginx_table_put(&index->files, &read->job.name, &r))
        return; /* out of memory: it goes unadvertised */
    index->metrics.files[fault]++;
    if (!known || old.inode != r.inode)
        count_new_file(index, read, fault, admission);
    if (!fault && read->has_main)
        advertise(index, &r);
}

void nginx_index_take_file(nginx_index *index, const nginx_result *result)
{
    nginx_record *held = nginx_table_find(&index->files, &result->job.name);
    if (held && held->replacements > 0 && result->job.kind == NGINX_READ_REPLACED)
        held->replacements--;
    if (result->error != ENOENT)
        put_file(index, result);
    else if (held && result->job.kind == NGINX_READ_DELETED)
        nginx_index_deleted(index, &result->job.name); /* it was read just before it went */
}

void nginx_index_replaced(nginx_index *index, const cd_key *name)
{
    nginx_record *held = nginx_table_find(&index->files, name);
    if (!held)
        return;
    held->scan = index->scan;
    if (held->replacements < UINT8_MAX)
        held->replacements++;
}

static const nginx_record *find_current(const nginx_index *index, const cd_key *name)
{
    const nginx_record *r = nginx_table_find(&index->files, name);
    return r && r->replacements == 0 ? r : NULL;
}

nginx_sharing nginx_index_select(const nginx_index *index, slice key, const route_request *request)
{
    const cd_key name = nginx_index_name(index, key);
    const nginx_record *r = find_current(index, &name);
    if (r && r->vary) {
        const slice vary = slice_of(index->vary_headers.items[r->vary - 1]);
        const cd_key variant = nginx_variant_name(index->namer, &name, vary, request);
        if ((uint32_t)cd_key_half(&variant, 0) != r->variant)
            r = find_current(index, &variant);
    }
    return r ? r->sharing : (nginx_sharing){0};
}

/* Deletions. */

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
    const int64_t idle_s = (int64_t)time(NULL) - r->used;
    CD_ASSERT(index->files.count > 0);
    const uint64_t mean_used = index->files.total_used / index->files.count;
    return idle_s + LOG_LAG_S >= (int64_t)(index->zone->inactive_s / 4 * 3) ||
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
}

bool nginx_index_end_scan(nginx_index *index)
{
    cd_buf unseen = {0};
    nginx_table_list_unseen(&index->files, index->swept_shards, index->scan, &unseen);
    for (size_t at = 0; at < unseen.len; at += sizeof(cd_key))
        nginx_index_deleted(index, (const cd_key *)(unseen.data + at));
    cd_buf_free(&unseen);
    index->swept_shards++;
    return index->swept_shards == CD_SHARDS;
}

/* What nginx tells us of its requests. */

bool nginx_index_used(nginx_index *index, slice key)
{
    const cd_key name = nginx_index_name(index, key);
    nginx_record *r = nginx_table_find(&index->files, &name);
    if (r)
        nginx_table_touch(&index->files, r, (uint32_t)time(NULL));
    return r != NULL;
}

void nginx_index_bypassed(nginx_index *index, const cd_key *name)
{
    const plugin_host *host = index->host;
    nginx_record *r = nginx_table_find(&index->files, name);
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
    const cd_key name = nginx_index_name(index, key);
    for (size_t i = 0; i < MAX_UNREAD && i < index->unread_count; i++) {
        if (cd_key_equal(&index->unread[i], &name)) {
            index->unread[i] = (cd_key){{0}};
            purge(index, url);
        }
    }
}
