#include "plugin/nginx/module/store.h"

#include <sys/uio.h>

#include "plugin/nginx/module/entry.h"

enum { POOL_BYTES = 4096, BLOCK_BYTES = 256 << 10 };

#define KEY_LABEL "\nKEY: "

/* As in nginx, the first variant has the key's own name, and the others have theirs. */
cd_key store_place(const shared_zone *zone, const entry_head *head, ngx_pool_t *pool)
{
    const cd_key main_name = entry_name(head->key);
    cd_key variant;
    memcpy(variant.bytes, head->fields.variant, sizeof variant.bytes);
    cache_entry first;
    const bool is_taken = head->fields.vary_len > 0 && entry_open(pool, zone, &main_name, &first) &&
                          first.file && first.parsed.vary.len > 0 &&
                          !cd_key_equal(&first.parsed.variant, &variant);
    return is_taken ? variant : main_name;
}

/* nginx's cache needs no more of a request than this. */
static ngx_int_t with_request(entry_writer *w, bool commits)
{
    ngx_connection_t connection = {.log = w->pool->log};
    ngx_http_request_t r = {.connection = &connection, .pool = w->pool, .cache = w->cache};
    if (!commits)
        return ngx_http_file_cache_create(&r);
    ngx_http_file_cache_update(&r, &w->file);
    return w->cache->node->uniq != 0 ? NGX_OK : NGX_ERROR;
}

static bool append(entry_writer *w, const slice *parts, size_t count)
{
    struct iovec vectors[8];
    size_t bytes = 0;
    for (size_t i = 0; i < count; i++) {
        vectors[i] = (struct iovec){writable(parts[i].at), parts[i].len};
        bytes += parts[i].len;
    }
    ngx_set_errno(0);
    if (writev(w->file.file.fd, vectors, (int)count) == (ssize_t)bytes)
        return true;
    ngx_log_error(NGX_LOG_CRIT, w->pool->log, ngx_errno,
                  "peerd: cannot write a sibling's copy to \"%V\"", &w->file.file.name);
    return false;
}

static bool write_head(entry_writer *w, const entry_head *head)
{
    ngx_http_file_cache_header_t fields = head->fields;
    const size_t header_start = sizeof fields + strlen(KEY_LABEL) + head->key.len + 1;
    w->cache->body_start = header_start + head->head.len + head->note.len;
    fields.version = NGX_HTTP_CACHE_VERSION;
    fields.crc32 = ngx_crc32_long(writable(head->key.at), head->key.len);
    fields.header_start = (u_short)header_start;
    fields.body_start = (u_short)w->cache->body_start;
    const slice parts[] = {{(const char *)&fields, sizeof fields},
                           slice_of(KEY_LABEL),
                           head->key,
                           slice_of("\n"),
                           head->head,
                           head->note};
    return w->cache->body_start <= NGINX_MAX_HEAD_BYTES && append(w, parts, COUNT_OF(parts));
}

static bool create_file(entry_writer *w, const shared_zone *zone)
{
    w->cache = ngx_palloc(w->pool, sizeof *w->cache);
    if (!w->cache)
        return false;
    *w->cache = (ngx_http_cache_t){.file = {.fd = NGX_INVALID_FILE, .log = w->pool->log},
                                   .file_cache = zone->cache,
                                   .min_uses = 1,
                                   .temp_file = 1};
    memcpy(w->cache->key, w->name.bytes, sizeof w->name.bytes);
    if (with_request(w, false) != NGX_OK)
        return false;
    /* Beside its place, as with use_temp_path=off. */
    w->file.file.name = w->cache->file.name;
    return ngx_create_temp_file(&w->file.file, zone->cache->path, w->pool, 1, 0, 0) == NGX_OK;
}

bool store_begin(entry_writer *w, const shared_zone *zone, const entry_head *head, ngx_log_t *log)
{
    *w = (entry_writer){ngx_create_pool(POOL_BYTES, log),
                        .file.file = {.fd = NGX_INVALID_FILE, .log = log}};
    if (!w->pool)
        return false;
    w->name = store_place(zone, head, w->pool);
    if (create_file(w, zone) && write_head(w, head))
        return true;
    store_end(w);
    return false;
}

ngx_int_t store_body(entry_writer *w, sibling_fetch *fetch)
{
    static u_char block[BLOCK_BYTES];
    if (fetch->is_whole && fetch->taken < fetch->len) {
        const slice body = {fetch->bytes + fetch->taken, fetch->len - fetch->taken};
        return append(w, &body, 1) ? NGX_OK : NGX_ERROR;
    }
    ssize_t count;
    while ((count = fetch_read(fetch, block, sizeof block)) > 0)
        if (!append(w, &(slice){(const char *)block, (size_t)count}, 1))
            return NGX_ERROR;
    return count == 0 ? NGX_OK : count;
}

bool store_commit(entry_writer *w)
{
    const bool is_stored = with_request(w, true) == NGX_OK;
    store_end(w);
    return is_stored;
}

void store_end(entry_writer *w)
{
    if (!w->pool)
        return;
    if (w->cache)
        ngx_http_file_cache_free(w->cache, &w->file);
    ngx_destroy_pool(w->pool);
    w->pool = NULL;
}

bool store_has_room(const shared_zone *zone, off_t bytes)
{
    const ngx_http_file_cache_t *cache = zone->cache;
    const ngx_http_file_cache_sh_t *shared = cache->sh;
    if (shared->size + bytes / (off_t)cache->bsize >= cache->max_size ||
        shared->count >= shared->watermark)
        return false;
    return cache->min_free == 0 ||
           ngx_fs_available(cache->path->name.data) - bytes > cache->min_free;
}

void store_demote(const shared_zone *zone, const cd_key *name)
{
    /* nginx seeks inactive entries only at its queue's end, where this one would delay them. */
    ngx_http_file_cache_t *cache = zone->cache;
    if (store_has_room(zone, cache->sh->size / 10 * (off_t)cache->bsize))
        return;
    ngx_shmtx_lock(&cache->shpool->mutex);
    ngx_http_file_cache_node_t *node = entry_find_node(cache, name);
    if (node) {
        ngx_queue_remove(&node->queue);
        ngx_queue_insert_tail(&cache->sh->queue, &node->queue);
    }
    ngx_shmtx_unlock(&cache->shpool->mutex);
}
