/* Entries of nginx's cache: their names, and reading one for a sibling. */
#ifndef PLUGIN_NGINX_MODULE_ENTRY_H
#define PLUGIN_NGINX_MODULE_ENTRY_H

#include "plugin/nginx/cache/cache_file.h"
#include "plugin/nginx/module/settings.h"
#include "plugin/nginx/module/transfer/messages.h"

typedef struct key_check {
    char hex[2 * KEY_CHECK_BYTES];
} key_check;

cd_key entry_name(slice key);
key_check entry_key_check(slice key);
/* The name of the variant that the request's headers select, by nginx's own rules. */
cd_key entry_variant_name(ngx_http_request_t *r, const cd_key *main_name, slice vary);

/* Who is known to be allowed a response. A file has it in valid_msec, which nginx only carries. */
typedef enum entry_audience {
    AUDIENCE_UNKNOWN,   /* or it was fetched with credentials, or behind access rules */
    AUDIENCE_IF_PUBLIC, /* it was fetched with a cookie, so its own Cache-Control must say */
    AUDIENCE_ANYONE,
} entry_audience;

/* A pool owns its file and its bytes. */
typedef struct cache_entry {
    cd_key name;
    unsigned error_status; /* if set, there is no file, and only `times.valid_sec` is known */
    ngx_http_file_cache_header_t times;
    const char *start; /* the file's bytes, up to its body */
    nginx_file parsed;
    ngx_file_t *file;
    off_t body_bytes;  /* or HTTP_ABSENT, of a download */
    uint64_t download; /* its number in arriving.h, or 0 for a finished file */
} cache_entry;

/*
 * Opens an entry, fresh or not. That keeps it from eviction as a hit would, but is no use for
 * proxy_cache_min_uses. It reads the disk as nginx does for a hit without `aio`.
 */
bool entry_open(ngx_pool_t *pool, const shared_zone *zone, const cd_key *name, cache_entry *entry);
/* Opens any file in the cache's format. The path ends with a NUL, and lasts as long as the pool. */
bool entry_open_file(ngx_pool_t *pool, ngx_str_t path, cache_entry *entry);
/* The caller holds the zone's mutex. */
ngx_http_file_cache_node_t *entry_find_node(const ngx_http_file_cache_t *cache, const cd_key *name);

/* Puts what a sibling said of its entry on this node's clock. */
void entry_set_times(ngx_http_file_cache_header_t *fields, const entry_info *info,
                     int64_t answered_unix_ms);

/* nginx takes an entry as fresh through the second that valid_sec names. */
static inline int64_t entry_fresh_ms(const cache_entry *entry)
{
    return ((int64_t)ngx_min(entry->times.valid_sec, UINT32_MAX) + 1) * 1000 - unix_now_ms();
}

#endif
