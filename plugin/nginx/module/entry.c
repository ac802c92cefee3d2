#include "plugin/nginx/module/entry.h"

#include <ngx_md5.h>
#include <ngx_sha1.h>

enum { USUAL_HEAD_BYTES = 2048 };

cd_key entry_name(slice key)
{
    cd_key name;
    ngx_md5_t md5;
    ngx_md5_init(&md5);
    ngx_md5_update(&md5, key.at, key.len);
    ngx_md5_final(name.bytes, &md5);
    return name;
}

key_check entry_key_check(slice key)
{
    u_char hash[KEY_CHECK_BYTES];
    ngx_sha1_t sha1;
    ngx_sha1_init(&sha1);
    ngx_sha1_update(&sha1, key.at, key.len);
    ngx_sha1_final(hash, &sha1);
    key_check check;
    ngx_hex_dump((u_char *)check.hex, hash, sizeof hash);
    return check;
}

/* nginx exports its hash only as a step in writing a file's header, so this writes a spare one. */
cd_key entry_variant_name(ngx_http_request_t *r, const cd_key *main_name, slice vary)
{
    struct {
        ngx_http_file_cache_header_t header;
        char key_label[sizeof "\nKEY: \n"];
    } spare;
    u_char names[NGX_HTTP_CACHE_VARY_LEN];
    ngx_http_cache_t cache = {.etag = {0, names}, .vary = {ngx_min(vary.len, sizeof names), names}};
    memcpy(names, vary.at, cache.vary.len);
    memcpy(cache.main, main_name->bytes, sizeof cache.main);

    ngx_http_cache_t *own = r->cache;
    r->cache = &cache;
    ngx_http_file_cache_set_header(r, (u_char *)&spare);
    r->cache = own;
    cd_key variant;
    memcpy(variant.bytes, cache.variant, sizeof variant.bytes);
    return variant;
}

ngx_http_file_cache_node_t *entry_find_node(const ngx_http_file_cache_t *cache, const cd_key *name)
{
    ngx_rbtree_key_t first;
    memcpy(&first, name->bytes, sizeof first);
    ngx_rbtree_node_t *at = cache->sh->rbtree.root;
    while (at != cache->sh->rbtree.sentinel) {
        ngx_http_file_cache_node_t *node = CONTAINER_OF(at, ngx_http_file_cache_node_t, node);
        const int order = first != at->key
                              ? (first < at->key ? -1 : 1)
                              : memcmp(name->bytes + sizeof first, node->key, sizeof node->key);
        if (order == 0)
            return node;
        at = order < 0 ? at->left : at->right;
    }
    return NULL;
}

/* Says whether nginx would look for the entry's file. */
static bool use_node(ngx_http_file_cache_t *cache, cache_entry *entry)
{
    ngx_shmtx_lock(&cache->shpool->mutex);
    ngx_http_file_cache_node_t *node = entry_find_node(cache, &entry->name);
    const bool may_have_file = node && node->exists ? true : cache->sh->cold;
    if (node && node->error && (node->valid_sec >= ngx_time() || !may_have_file)) {
        entry->error_status = node->error;
        entry->times.valid_sec = node->valid_sec;
    }
    if (node) {
        node->expire = ngx_time() + cache->inactive;
        ngx_queue_remove(&node->queue);
        ngx_queue_insert_head(&cache->sh->queue, &node->queue);
    }
    ngx_shmtx_unlock(&cache->shpool->mutex);
    return may_have_file;
}

static bool read_head(ngx_pool_t *pool, size_t size, cache_entry *entry, cd_error *err)
{
    u_char *bytes = ngx_pnalloc(pool, size);
    const ssize_t count = bytes ? ngx_read_file(entry->file, bytes, size, 0) : -1;
    if (count < 0 || !nginx_file_parse((cd_span){bytes, (size_t)count}, &entry->parsed, err))
        return false;
    memcpy(&entry->times, bytes, sizeof entry->times);
    entry->start = (const char *)bytes;
    return true;
}

bool entry_open_file(ngx_pool_t *pool, ngx_str_t path, cache_entry *entry)
{
    entry->file = ngx_pcalloc(pool, sizeof *entry->file);
    ngx_open_file_info_t info = {.directio = NGX_OPEN_FILE_DIRECTIO_OFF};
    if (!entry->file || ngx_open_cached_file(NULL, &path, &info, pool) != NGX_OK || !info.is_file)
        return false;
    *entry->file = (ngx_file_t){.fd = info.fd, .name = path, .log = pool->log};
    cd_error err = {CD_OK};
    if (!read_head(pool, USUAL_HEAD_BYTES, entry, &err) &&
        (err.code != CD_TRUNCATED || !read_head(pool, NGINX_MAX_HEAD_BYTES, entry, &err)))
        return false;
    entry->body_bytes = info.size - entry->times.body_start;
    return true;
}

bool entry_open(ngx_pool_t *pool, const shared_zone *zone, const cd_key *name, cache_entry *entry)
{
    *entry = (cache_entry){.name = *name};
    const bool may_have_file = use_node(zone->cache, entry);
    if (entry->error_status)
        return true;
    ngx_path_t *dir = zone->cache->path;
    const size_t len = dir->name.len + 1 + dir->len + CD_KEY_HEX_LEN;
    u_char *path = may_have_file ? ngx_pcalloc(pool, len + 1) : NULL;
    if (!path)
        return false;
    memcpy(path, dir->name.data, dir->name.len);
    ngx_hex_dump(path + len - CD_KEY_HEX_LEN, writable(name->bytes), CD_KEY_BYTES);
    ngx_create_hashed_filename(dir, path, len);
    return entry_open_file(pool, (ngx_str_t){len, path}, entry);
}

void entry_set_times(ngx_http_file_cache_header_t *fields, const entry_info *info,
                     int64_t answered_unix_ms)
{
    const int64_t left_ms = (int64_t)info->fresh_ms - (int64_t)info->stale_ms;
    fields->valid_sec = ngx_max((answered_unix_ms + left_ms) / 1000 - 1, 1);
    fields->updating_sec = (time_t)info->stale_while_revalidate_s;
    fields->error_sec = (time_t)info->stale_if_error_s;
    fields->date = ngx_max(answered_unix_ms / 1000 - (time_t)info->age_s, 1);
    fields->valid_msec =
        info->audience <= AUDIENCE_ANYONE ? (u_short)info->audience : AUDIENCE_UNKNOWN;
}
