/* Entries of nginx's cache: their names, and reading one for a sibling. */
#ifndef PLUGIN_NGINX_MODULE_ENTRY_H
#define PLUGIN_NGINX_MODULE_ENTRY_H

#include "plugin/nginx/cache/cache_file.h"
#include "plugin/nginx/module/messages.h"
#include "plugin/nginx/module/settings.h"

typedef struct key_check {
    char hex[2 * KEY_CHECK_BYTES];
} key_check;

cd_key entry_name(slice key);
key_check entry_key_check(slice key);
/* The name of the variant that the request's headers select, by nginx's own rules. */
cd_key entry_variant_name(ngx_http_request_t *r, const cd_key *main_name, slice vary);

/* In nginx's index, which the caller has locked. NULL if it is not there. */
ngx_http_file_cache_node_t *entry_find_node(const ngx_http_file_cache_t *cache, const cd_key *name);

/* The request's pool owns its file and its bytes. */
typedef struct cache_entry {
    cd_key name;
    unsigned error_status; /* if set, there is no file, and only `times.valid_sec` is known */
    ngx_http_file_cache_header_t times;
    nginx_file parsed;
    slice head; /* the origin's */
    ngx_file_t *file;
    off_t file_bytes;
} cache_entry;

/*
 * Opens an entry, fresh or not. That keeps it from eviction as a hit would, but is no use for
 * proxy_cache_min_uses. It reads the disk as nginx does for a hit without `aio`.
 */
bool entry_open(ngx_http_request_t *r, const shared_zone *zone, const cd_key *name,
                cache_entry *entry);

/* nginx takes an entry as fresh through the second that valid_sec names. */
static inline int64_t entry_fresh_ms(const cache_entry *entry)
{
    return ((int64_t)ngx_min(entry->times.valid_sec, UINT32_MAX) + 1) * 1000 - unix_now_ms();
}

#endif
