/* Writes a sibling's copy into the cache, as a file that nginx cannot tell from its own. */
#ifndef PLUGIN_NGINX_MODULE_STORE_H
#define PLUGIN_NGINX_MODULE_STORE_H

#include "plugin/nginx/module/settings.h"
#include "plugin/nginx/module/transfer/fetch.h"

/* All of a cache file but its body. */
typedef struct entry_head {
    ngx_http_file_cache_header_t fields; /* but for the version, the checksum and the offsets */
    slice key;
    slice head;
    slice note;
} entry_head;

/* It starts as zeros. */
typedef struct entry_writer {
    ngx_pool_t *pool; /* NULL unless a file is being written */
    ngx_http_cache_t *cache;
    ngx_temp_file_t file;
    cd_key name;
} entry_writer;

/* The file that has the head's key and variant, or would have. */
cd_key store_place(const shared_zone *zone, const entry_head *head, ngx_pool_t *pool);

bool store_begin(entry_writer *writer, const shared_zone *zone, const entry_head *head,
                 ngx_log_t *log);
/*
 * Writes what the fetch has, which it leaves there if it is whole. NGX_OK once that is all of the
 * body, NGX_AGAIN until the fetch is readable, or NGX_ERROR.
 */
ngx_int_t store_body(entry_writer *writer, sibling_fetch *fetch);
/* Puts the file in its place, and ends the writer. */
bool store_commit(entry_writer *writer);
/* Drops a file that was not committed. It may be called at any time, and again. */
void store_end(entry_writer *writer);

/* Whether the zone can take this much more without evicting. */
bool store_has_room(const shared_zone *zone, off_t bytes);
/* Makes an entry the next that a full zone evicts, unless it is used before then. */
void store_demote(const shared_zone *zone, const cd_key *name);

#endif
