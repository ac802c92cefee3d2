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
    if (node && node->error) {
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

static bool open_file(ngx_http_request_t *r, ngx_path_t *path, cache_entry *entry)
{
    const size_t len = path->name.len + 1 + path->len + CD_KEY_HEX_LEN;
    u_char *name = ngx_pcalloc(r->pool, len + 1);
    entry->file = ngx_pcalloc(r->pool, sizeof *entry->file);
    if (!name || !entry->file)
        return false;
    memcpy(name, path->name.data, path->name.len);
    ngx_hex_dump(name + len - CD_KEY_HEX_LEN, entry->name.bytes, CD_KEY_BYTES);
    ngx_create_hashed_filename(path, name, len);
    entry->file->name = (ngx_str_t){len, name};
    entry->file->log = r->connection->log;

    ngx_open_file_info_t info = {.directio = NGX_OPEN_FILE_DIRECTIO_OFF};
    if (ngx_open_cached_file(NULL, &entry->file->name, &info, r->pool) != NGX_OK || !info.is_file)
        return false;
    entry->file->fd = info.fd;
    entry->file_bytes = info.size;
    return true;
}

static bool read_head(ngx_http_request_t *r, size_t size, cache_entry *entry, cd_error *err)
{
    u_char *bytes = ngx_pnalloc(r->pool, size);
    const ssize_t count = bytes ? ngx_read_file(entry->file, bytes, size, 0) : -1;
    if (count < 0 || !nginx_file_parse((cd_span){bytes, (size_t)count}, &entry->parsed, err))
        return false;
    memcpy(&entry->times, bytes, sizeof entry->times);
    entry->head = entry->parsed.head;
    return true;
}

bool entry_open(ngx_http_request_t *r, const shared_zone *zone, const cd_key *name,
                cache_entry *entry)
{
    *entry = (cache_entry){.name = *name};
    const bool may_have_file = use_node(zone->cache, entry);
    if (entry->error_status)
        return true;
    if (!may_have_file || !open_file(r, zone->cache->path, entry))
        return false;
    cd_error err = {CD_OK};
    if (read_head(r, USUAL_HEAD_BYTES, entry, &err))
        return true;
    return err.code == CD_TRUNCATED && read_head(r, NGINX_MAX_HEAD_BYTES, entry, &err);
}
