#include "plugin/nginx/cache/index.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/param.h>
#include <time.h>

#include "digest/core/assert.h"
#include "digest/util/moment.h"
#include "plugin/nginx/cache/index_private.h"

enum {
    MAX_VARY_HEADERS = 1024,
    FILE_CLOCK_LAG_MS = 20, /* a file's times come from the kernel's last tick */
    SAVING_LAG_S = 2,
};

nginx_index *nginx_index_new(const nginx_index_owner *owner)
{
    nginx_index *index = calloc(1, sizeof *index);
    if (!index)
        return NULL;
    index->owner = *owner;
    index->host = owner->host;
    nginx_deletions_init(index);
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
    nginx_deletions_free(index);
    text_list_free(&index->vary_headers);
    free(index);
}

const nginx_index_metrics *nginx_index_get_metrics(const nginx_index *index)
{
    return &index->metrics;
}

bool nginx_index_is_empty(const nginx_index *index)
{
    return index->files.count == 0;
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
    if (strcmp(read->path.text, nginx_zone_path(index->owner.zone, &read->job.name).text) != 0) {
        cd_error_set(err, CD_INVALID, "the levels of nginx-cache-path would put it elsewhere");
        return NGINX_MISPLACED;
    }
    if (index->owner.use) {
        const cd_key main_name = nginx_index_name(index, read->file.key);
        nginx_mesh_url(&index->owner.use->forms, index->owner.zone->name, read->file.key,
                       &main_name, url);
    } else if (!nginx_key_to_url(index->owner.keys, read->file.key, url)) {
        cd_error_set(err, CD_INVALID, "nginx-cache-key does not describe its line \"KEY: \"");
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

/* nginx uses an entry through the second that its time names. */
static uint32_t after_second(uint32_t second)
{
    return second + (second < UINT32_MAX);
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
    const nginx_zone_use *use = index->owner.use;
    if (use) {
        r->sharing.until = after_second(file->valid_until);
        r->usable_until = !use->shares_stale ? r->sharing.until
                          : use->uses_stale  ? CD_NEVER
                                             : after_second(file->stale_until);
        return NGINX_ADVERTISED;
    }
    r->sharing = nginx_file_sharing(file);
    r->usable_until = r->sharing.until;
    const nginx_admission admission = nginx_file_admission(file);
    const bool came_stale = admission == NGINX_ADVERTISED && r->sharing.until <= file->stored;
    return came_stale ? NGINX_CAME_STALE : admission;
}

/* For a file without a note, which is new or was revalidated. */
static cd_fetch_id date_fetch(const nginx_index *index, const nginx_result *read, const cd_key *url)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    const struct timespec *written = &read->info.st_mtim;
    const int64_t since_written_ms = 1000 * (int64_t)(now.tv_sec - written->tv_sec) +
                                     (now.tv_nsec - written->tv_nsec) / NS_PER_MS;
    const int64_t since_headers_ms = 1000 * ((int64_t)now.tv_sec - read->file.stored - 1);
    const int64_t least_age_ms = MAX(since_written_ms, since_headers_ms) - FILE_CLOCK_LAG_MS;
    const nginx_arrival arrival = {
        .began_by = cd_moment_before(moment_now(), (uint64_t)MAX(least_age_ms, 0)),
        .may_be_siblings = read->file.freshness.accel_expires_s != HTTP_ABSENT,
    };
    const cd_moment began = nginx_misses_end(index->owner.misses, url, arrival, moment_now());
    if (began != 0 || read->job.kind == NGINX_READ_FILE)
        return (cd_fetch_id){began};
    return index->host->sibling_fetch(index->host->node, url);
}

/* A revalidation rewrites a file's times but not its headers, so this holds only for a new file. */
static bool outlives_its_ttl(const nginx_file *file, const struct stat *info)
{
    return file->freshness.accel_expires_s != HTTP_ABSENT && file->freshness.date != HTTP_ABSENT &&
           file->valid_until > file->stored + file->freshness.accel_expires_s + 1 &&
           llabs(info->st_mtime - file->freshness.date) <= 1;
}

/* Empty if it has none. */
static slice path_in_key(slice key)
{
    const char *slashes = memmem(key.at, key.len, "://", strlen("://"));
    const size_t host = slashes ? (size_t)(slashes - key.at) + strlen("://") : 0;
    const char *path = memchr(key.at + host, '/', key.len - host);
    return path ? slice_from(key, (size_t)(path - key.at)) : slice_of("");
}

/* Where a file has no note, the path in its key is all that is known of its public URL. */
static slice public_url(const nginx_index *index, const nginx_file *file, slice mesh_url)
{
    const nginx_zone_use *use = index->owner.use;
    if (file->note.is_present)
        return file->note.url;
    if (!use || (!use->has_default_key && nginx_url_split(mesh_url, &(nginx_url){0})))
        return slice_of("");
    return path_in_key(file->key);
}

static void count_new_file(nginx_index *index, const nginx_result *read, const nginx_record *r,
                           nginx_admission admission)
{
    const nginx_file *file = &read->file;
    const plugin_host *host = index->host;
    if (r->fault == NGINX_OTHER_KEY) {
        /* A URL is longer than its key by its scheme and host at most. */
        const bool is_long = file->key.len + sizeof(nginx_base) > NGINX_MAX_URL_LEN;
        admission = is_long ? NGINX_LONG_URL : NGINX_NOT_A_URL;
    } else if (r->fault) {
        return;
    }
    index->metrics.admissions[admission]++;
    index->metrics.heeded_vary += file->vary.len > 0;
    index->metrics.ignored_vary += file->ignores_vary && file->vary.len == 0;
    index->metrics.ttl_extended += !r->fault && outlives_its_ttl(file, &read->info);
    if (admission != NGINX_ADVERTISED)
        host->unshared(host->node, NOT_ADVERTISED, nginx_admission_name(admission),
                       r->fault ? &read->job.name : &r->url,
                       r->fault ? path_in_key(file->key) : nginx_table_public_url(r));
}

/* Whether it is from the same fetch. A soft purge rewrites a file too, and leaves it stale. */
static bool is_same_copy(const nginx_record *old, const nginx_record *r, const nginx_file *file)
{
    if (old->inode != r->inode || old->fault != r->fault)
        return false;
    if (file->note.is_present)
        return old->modified_ns == r->modified_ns || old->fetch.began == file->note.fetch.began;
    return old->modified_ns == r->modified_ns || r->valid_until < clock_unix_s();
}

static bool is_public(const nginx_index *index, const nginx_file *file, cd_fetch_id fetch)
{
    const cache_control *stated = &file->freshness.control;
    return !file->ignores_vary && (stated->is_public || stated->s_maxage_s != HTTP_ABSENT ||
                                   nginx_misses_was_anonymous(index->owner.misses, fetch));
}

/* A first scan finds old files, but also those that came while peerd was down. */
static bool is_new_to_host(const nginx_index *index, const nginx_result *read)
{
    const uint64_t saved_s = index->host->site->state_saved_s;
    if (index->has_scanned || read->job.kind != NGINX_READ_FILE)
        return true;
    return read->file.note.is_present && saved_s > 0 &&
           (uint64_t)read->info.st_mtime + SAVING_LAG_S >= saved_s;
}

static void inherit(nginx_index *index, const nginx_record *old, const nginx_file *file,
                    nginx_record *r)
{
    r->used = MAX(old->used, r->used);
    r->replacements = old->replacements;
    r->replaced_fresh =
        old->inode == r->inode ? old->replaced_fresh : old->valid_until > file->stored;
    if (old->variant != r->variant)
        nginx_withdraw_variant(index, old);
    if (r->fault && !old->fault && old->is_main)
        index->host->remove(index->host->node, &old->url, CD_EVICTED);
}

/* Gives the record in the table, or NULL when out of memory. `copy` gets what a purge can match. */
static const nginx_record *store(nginx_index *index, const nginx_result *read,
                                 const nginx_record *r, slice url, cd_tags *tags, cd_copy *copy)
{
    *copy = (cd_copy){.name = url, .fetch = r->fetch};
    if (!r->fault) {
        nginx_head_tags(read->lines, &read->file.note, slice_of(index->host->site->tag_header),
                        tags);
        copy->url = public_url(index, &read->file, url);
        copy->tags = cd_tags_text(tags);
    }
    if (!nginx_table_put(&index->files, &read->job.name, r, copy))
        return NULL;
    index->metrics.files[r->fault]++;
    return nginx_table_find(&index->files, &read->job.name);
}

/* `fetched` is NULL if the file is from the same fetch as when it was last read. */
static void advertise(const nginx_index *index, const nginx_result *read, const nginx_record *r,
                      const cd_copy *fetched)
{
    if (fetched && is_new_to_host(index, read)) {
        const cd_cover cover = nginx_advertise_new(index, r, *fetched, read->has_main);
        if (cover != CD_NOT_COVERED)
            index->owner.covered(index->owner.applier, index->owner.zone, &read->job.name, cover);
    } else if (read->has_main) {
        nginx_advertise(index, r);
    }
}

static void put_file(nginx_index *index, const nginx_result *read)
{
    const nginx_file *file = &read->file;
    const cd_key *name = &read->job.name;
    nginx_record r = {.fetch = file->note.fetch,
                      .valid_until = file->valid_until,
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
    if (fault) {
        report(index, fault, read->path.text, &err);
        nginx_mesh_url(&(nginx_url_forms){0}, index->owner.zone->name, slice_of(""), name, &url);
    }
    const nginx_admission admission = fault ? NGINX_NOT_A_URL : admit(index, file, &r);

    nginx_record old;
    const bool known = nginx_index_extract(index, name, &old);
    if (known)
        inherit(index, &old, file, &r);
    const bool is_same = known && is_same_copy(&old, &r, file);
    if (is_same) {
        r.fetch = old.fetch;
        r.expired_by = old.expired_by;
    } else if (!fault && !file->note.is_present) {
        r.fetch = date_fetch(index, read, &r.url);
    }
    r.is_public = !fault && (is_same ? old.is_public : is_public(index, file, r.fetch));
    const bool is_erasing = nginx_index_is_erasing(index, name);
    if (is_erasing) {
        r.sharing = (nginx_sharing){0};
        r.usable_until = 0;
    }
    char tag_text[CD_TAGS_MAX_BYTES];
    cd_copy copy;
    const nginx_record *kept = store(index, read, &r, nginx_text_slice(&url),
                                     &(cd_tags){tag_text, sizeof tag_text}, &copy);
    index->metrics.files_read += !is_same;
    if (!kept)
        return;

    /* A file in a new directory is both listed and announced, yet was stored only once. */
    const bool is_read_again =
        is_same && r.is_main && old.scan == r.scan && old.sharing.until == r.sharing.until;
    if (!fault && !is_erasing && !is_read_again)
        advertise(index, read, kept, is_same ? NULL : &copy);
    if (!known || old.inode != r.inode)
        count_new_file(index, read, kept, admission);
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

nginx_sharing nginx_index_select(const nginx_index *index, slice key, const route_request *request,
                                 bool is_for_nginx)
{
    const cd_key name = nginx_index_name(index, key);
    const nginx_record *r = find_current(index, &name);
    if (r && r->vary) {
        const slice vary = slice_of(index->vary_headers.items[r->vary - 1]);
        const cd_key variant = nginx_variant_name(index->namer, &name, vary, request);
        if ((uint32_t)cd_key_half(&variant, 0) != r->variant)
            r = find_current(index, &variant);
    }
    return r && (is_for_nginx || r->is_public) ? r->sharing : (nginx_sharing){0};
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
    /* Any client may bypass, so it is never relayed. */
    host->purge(host->node, &r->url, moment_now());
    index->metrics.purges++;
    if (advertised)
        nginx_advertise(index, r);
}
