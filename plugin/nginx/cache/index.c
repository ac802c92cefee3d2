#include "plugin/nginx/cache/index.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/param.h>
#include <time.h>

#include "digest/core/assert.h"
#include "digest/util/clock.h"
#include "plugin/nginx/cache/index_private.h"

enum {
    MAX_VARY_HEADERS = 1024,
    MAX_DATED_VARIANTS = 64,
    FILE_CLOCK_LAG_MS = 20, /* a file's times come from the kernel's last tick */
};

nginx_index *nginx_index_new(const plugin_host *host, const nginx_keys *keys,
                             const nginx_zone *zone, nginx_misses *misses)
{
    nginx_index *index = calloc(1, sizeof *index);
    if (!index)
        return NULL;
    index->host = host;
    index->keys = keys;
    index->zone = zone;
    index->misses = misses;
    cd_lru_init(&index->erasing, sizeof(nginx_erasure), uv_hrtime());
    index->namer = nginx_namer_new();
    const bool has_table = nginx_table_init(&index->files, uv_hrtime());
    if (has_table && index->namer)
        return index;
    nginx_index_free(index);
    return NULL;
}

nginx_index *nginx_index_new_announced(const plugin_host *host, const nginx_url_forms *forms,
                                       const nginx_zone *zone, nginx_misses *misses)
{
    nginx_index *index = nginx_index_new(host, NULL, zone, misses);
    if (index)
        index->forms = forms;
    return index;
}

void nginx_index_free(nginx_index *index)
{
    if (!index)
        return;
    nginx_namer_free(index->namer);
    nginx_table_free(&index->files);
    cd_lru_free(&index->erasing);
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

bool nginx_index_extract(nginx_index *index, const cd_key *name, nginx_record *r)
{
    if (!nginx_table_take(&index->files, name, r))
        return false;
    CD_ASSERT(index->metrics.files[r->fault] > 0);
    index->metrics.files[r->fault]--;
    return true;
}

void nginx_index_withdraw_variant(const nginx_index *index, const nginx_record *r)
{
    if (!index->forms || !r->vary)
        return;
    const cd_key key = nginx_variant_key(&r->url, r->variant);
    index->host->remove(index->host->node, &key, CD_EVICTED);
}

/* New and changed files. */

/* Finds the file's URL, or says in `err` why it has none. */
static nginx_fault identify(const nginx_index *index, const nginx_result *read, nginx_text *url,
                            cd_key *url_key, cd_error *err)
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
    if (index->forms) {
        const cd_key main_name = nginx_index_name(index, read->file.key);
        nginx_mesh_url(index->forms, index->zone->name, read->file.key, &main_name, url);
    } else if (!nginx_key_to_url(index->keys, read->file.key, url)) {
        cd_error_set(err, CD_INVALID, "nginx-cache-key does not describe its key \"%.*s\"",
                     SLICE_ARG(read->file.key));
        return NGINX_OTHER_KEY;
    }
    *url_key = cd_key_of_url(index->host->hasher, url->at, url->len);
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
    if (index->forms) {
        r->sharing.until = file->valid_until + (file->valid_until < UINT32_MAX);
        return NGINX_ADVERTISED;
    }
    r->sharing = nginx_file_sharing(file);
    const nginx_admission admission = nginx_file_admission(file);
    const bool came_stale = admission == NGINX_ADVERTISED && r->sharing.until <= file->stored;
    return came_stale ? NGINX_CAME_STALE : admission;
}

/* A sibling may get any of a URL's variants, so the oldest counts. 0 if that is unknown. */
static uint64_t oldest_fetch_ms(const nginx_index *index, const cd_key *url)
{
    uint64_t oldest_ms = UINT64_MAX;
    const nginx_record *r = nginx_table_first_of(&index->files, url);
    for (unsigned count = 0; r && count < MAX_DATED_VARIANTS; count++) {
        if (!cd_lru_find(&index->erasing, cd_shorten(nginx_table_name(r))))
            oldest_ms = MIN(oldest_ms, r->fetched_ms);
        r = nginx_table_next_of(&index->files, r);
    }
    return r || oldest_ms == UINT64_MAX ? 0 : oldest_ms;
}

/* A URL with variants is advertised for as long as the last of them is fresh. */
static void advertise(const nginx_index *index, const nginx_record *r)
{
    const plugin_host *host = index->host;
    uint32_t expires = r->sharing.until;
    if (index->forms && r->vary && expires > clock_unix_s()) {
        const cd_key variant = nginx_variant_key(&r->url, r->variant);
        host->add(host->node, &variant, expires);
        if (r->fetched_ms != 0)
            host->fetched(host->node, &variant, uv_now(host->loop) - r->fetched_ms);
    }
    const cd_entry *others = r->vary ? cd_keyset_find(host->keys(host->node), &r->url) : NULL;
    if (others && others->expires > expires)
        expires = others->expires;
    if (expires <= clock_unix_s()) {
        host->remove(host->node, &r->url, CD_EXPIRED);
        return;
    }
    host->add(host->node, &r->url, expires);
    const uint64_t fetched_ms = oldest_fetch_ms(index, &r->url);
    if (fetched_ms != 0)
        host->fetched(host->node, &r->url, uv_now(host->loop) - fetched_ms);
}

/* For a file that is new or was revalidated: as nginx_misses_end(). */
static uint64_t date_fetch(const nginx_index *index, const nginx_result *read, const cd_key *url)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    const struct timespec *written = &read->info.st_mtim;
    const int64_t since_written_ms = 1000 * (int64_t)(now.tv_sec - written->tv_sec) +
                                     (now.tv_nsec - written->tv_nsec) / NS_PER_MS;
    const int64_t since_headers_ms = 1000 * ((int64_t)now.tv_sec - read->file.stored - 1);
    const int64_t least_age_ms = MAX(since_written_ms, since_headers_ms) - FILE_CLOCK_LAG_MS;
    const nginx_arrival arrival = {
        .began_by_ms = (uint64_t)MAX((int64_t)clock_now_ms() - least_age_ms, 0),
        .may_be_siblings = read->file.freshness.accel_expires_s != HTTP_ABSENT,
    };
    return nginx_misses_end(index->misses, url, arrival, uv_now(index->host->loop));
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
                      .modified_ns = (uint32_t)read->info.st_mtim.tv_nsec,
                      .scan = index->scan,
                      .is_main = read->is_main};
    cd_error err = {CD_OK};
    nginx_text url;
    const nginx_fault fault = identify(index, read, &url, &r.url, &err);
    r.fault = (uint8_t)fault;
    if (fault)
        report(index, fault, read->path.text, &err);
    const nginx_admission admission = fault ? NGINX_NOT_A_URL : admit(index, file, &r);

    nginx_record old;
    const bool known = nginx_index_extract(index, &read->job.name, &old);
    if (known) {
        r.used = old.used > r.used ? old.used : r.used;
        r.replacements = old.replacements;
        r.replaced_fresh =
            old.inode == r.inode ? old.replaced_fresh : old.valid_until > file->stored;
        if (old.variant != r.variant)
            nginx_index_withdraw_variant(index, &old);
        if (fault && !old.fault && old.is_main)
            index->host->remove(index->host->node, &old.url, CD_EVICTED);
    }
    const bool is_unchanged = known && old.inode == r.inode && old.modified_ns == r.modified_ns;
    if (is_unchanged)
        r.fetched_ms = old.fetched_ms;
    else if (!fault)
        r.fetched_ms = date_fetch(index, read, &r.url);
    if (cd_lru_find(&index->erasing, cd_shorten(&read->job.name)))
        r.sharing = (nginx_sharing){0};
    /* A deletion tells only the file's name, and siblings need its URL. */
    const bool keeps_url = !fault && index->host->site->purge_siblings;
    if (!nginx_table_put(&index->files, &read->job.name, &r, keeps_url ? url.at : NULL))
        return; /* out of memory: it goes unadvertised */
    index->metrics.files[fault]++;
    if (!known || old.inode != r.inode)
        count_new_file(index, read, fault, admission);
    /* A file in a new directory is both listed and announced, yet was stored only once. */
    const bool is_read_again = is_unchanged && r.is_main && !old.fault && old.scan == r.scan &&
                               old.sharing.until == r.sharing.until;
    if (!fault && read->has_main && !is_read_again)
        advertise(index, &r);
}

void nginx_index_take_file(nginx_index *index, const nginx_result *result)
{
    nginx_record *held = nginx_table_find(&index->files, &result->job.name);
    if (held && held->replacements > 0 && result->job.kind == NGINX_READ_REPLACED)
        held->replacements--;
    if (result->error != ENOENT)
        put_file(index, result);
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

/* What nginx tells us of its requests. */

const cd_key *nginx_index_touch(nginx_index *index, const cd_key *name)
{
    nginx_record *r = nginx_table_find(&index->files, name);
    if (!r)
        return NULL;
    nginx_table_touch(&index->files, r, (uint32_t)clock_unix_s());
    return &r->url;
}

bool nginx_index_used(nginx_index *index, slice key)
{
    const cd_key name = nginx_index_name(index, key);
    return nginx_index_touch(index, &name) != NULL;
}

void nginx_index_bypassed(nginx_index *index, const cd_key *name)
{
    const plugin_host *host = index->host;
    nginx_record *r = nginx_table_find(&index->files, name);
    if (!r || r->fault || !r->replaced_fresh)
        return;
    r->replaced_fresh = false;
    const bool advertised = cd_keyset_find(host->keys(host->node), &r->url);
    host->purge(host->node, &r->url); /* any client may bypass, so it is never relayed */
    index->metrics.purges++;
    if (advertised)
        advertise(index, r);
}
