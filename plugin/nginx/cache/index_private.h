/* What index.c and deletions.c share. */
#ifndef PLUGIN_NGINX_CACHE_INDEX_PRIVATE_H
#define PLUGIN_NGINX_CACHE_INDEX_PRIVATE_H

#include "digest/util/log.h"
#include "plugin/nginx/cache/index.h"
#include "plugin/nginx/cache/names.h"
#include "plugin/nginx/cache/table.h"

enum { NGINX_MAX_UNREAD = 64 };

struct nginx_index {
    const plugin_host *host;
    const nginx_keys *keys;
    const nginx_url_forms *forms; /* in place of `keys`, for a zone of the module's */
    const nginx_zone *zone;
    nginx_misses *misses;
    nginx_namer *namer;

    nginx_table files;
    text_list vary_headers; /* each different one, numbered from 1 */
    uint8_t scan;
    unsigned swept_shards;

    /* The last files that were deleted before we could read them. */
    cd_key unread[NGINX_MAX_UNREAD];
    size_t unread_count;
    cd_lru erasing;         /* an nginx_erasure for each name that peerd is deleting */
    uint64_t second_ms;     /* when the count of deleted files began */
    unsigned deleted_files; /* by an operator, since then */
    uint64_t emptying_until_ms;

    nginx_index_metrics metrics;
    log_limit fault_log[NGINX_FAULT_KINDS];
    log_limit emptied_log;
};

typedef struct nginx_erasure {
    cd_lru_entry entry;
    unsigned count; /* of unlink() calls whose outcome we have yet to see */
} nginx_erasure;

/* Takes a file's record out. Says whether there was one. */
bool nginx_index_extract(nginx_index *index, const cd_key *name, nginx_record *record);
/* The module's zones advertise each variant by itself too. */
void nginx_index_withdraw_variant(const nginx_index *index, const nginx_record *r);

#endif
