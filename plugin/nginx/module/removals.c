#include "plugin/nginx/module/removals.h"

#include "plugin/nginx/module/entry.h"
#include "plugin/nginx/module/link.h"
#include "plugin/nginx/module/zones.h"

/* Of the first configuration. The zones' indexes were empty then, and outlast a reload. */
static time_t started;

void removals_note_start(void)
{
    if (started == 0)
        started = ngx_time();
}

static bool is_missing(const char *path)
{
    ngx_file_info_t info;
    return ngx_file_info(path, &info) != 0 && (errno == ENOENT || errno == ENOTDIR);
}

static bool is_indexed(const ngx_http_file_cache_node_t *node)
{
    return node && node->exists && !node->deleting;
}

static bool has_entry(ngx_http_file_cache_t *cache, const cd_key *name)
{
    ngx_shmtx_lock(&cache->shpool->mutex);
    const bool found = is_indexed(entry_find_node(cache, name));
    ngx_shmtx_unlock(&cache->shpool->mutex);
    return found;
}

static bool lacks_file(ngx_path_t *directory, const cd_key *name)
{
    u_char path[sizeof(nginx_path)] = "";
    const size_t len = directory->name.len + 1 + directory->len + CD_KEY_HEX_LEN;
    memcpy(path, directory->name.data, directory->name.len);
    ngx_hex_dump(path + len - CD_KEY_HEX_LEN, writable(name->bytes), CD_KEY_BYTES);
    ngx_create_hashed_filename(directory, path, len);
    return is_missing((const char *)path);
}

/* The index is incomplete until the loader has ended, but nginx may have had no cause to evict. */
static bool is_too_early_to_evict(const ngx_http_file_cache_t *cache)
{
    return cache->sh->cold && ngx_time() - started < cache->inactive &&
           cache->sh->size < cache->max_size / 2 && cache->sh->watermark == (ngx_uint_t)-1 &&
           (cache->min_free == 0 || ngx_fs_available(cache->path->name.data) / 2 > cache->min_free);
}

/* The entry is looked up last, since nginx may evict it at any moment. */
static const char *cause_of(ngx_http_file_cache_t *cache, const cd_key *name, uint64_t used)
{
    if (has_entry(cache, name))
        return lacks_file(cache->path, name) && has_entry(cache, name) ? "removed" : "evicted";
    if (used <= (uint64_t)started && is_too_early_to_evict(cache) && lacks_file(cache->path, name))
        return "removed";
    /* Until the loader has ended, the index may have only what was used since nginx started. */
    return cache->sh->cold && used <= (uint64_t)started ? "unknown" : "evicted";
}

bool removals_take_notice(const main_settings *settings, slice notice)
{
    if (!slice_is(slice_word(&notice), "module") || !slice_is(slice_word(&notice), "why-gone"))
        return false;
    const shared_zone *zone = zones_named(settings, slice_word(&notice));
    const slice file = slice_word(&notice);
    cd_key name;
    uint64_t used;
    if (zone && nginx_name_parse(file, &name) && slice_to_uint(slice_word(&notice), 10, &used))
        link_send("module gone %s %s %*s", cause_of(zone->cache, &name, used), zone->name,
                  NGX_SLICE(file));
    return true;
}

void removals_check_miss(const miss_subject *subject, const ngx_http_cache_t *cache)
{
    /* peerd ignores this unless it has seen the file go. */
    const bool is_early = is_too_early_to_evict(cache->file_cache);
    if ((is_early || is_indexed(cache->node)) && cache->file.name.len > 0 &&
        is_missing((const char *)cache->file.name.data) && (is_early || is_indexed(cache->node)))
        link_send("module gone removed %s %*xs %*s", subject->zone->name, sizeof cache->key,
                  cache->key, NGX_SLICE(subject->url));
}
