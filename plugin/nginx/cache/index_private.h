/* What index.c, advertising.c and deletions.c share. */
#ifndef PLUGIN_NGINX_CACHE_INDEX_PRIVATE_H
#define PLUGIN_NGINX_CACHE_INDEX_PRIVATE_H

#include "digest/util/log.h"
#include "plugin/nginx/cache/index.h"
#include "plugin/nginx/cache/names.h"
#include "plugin/nginx/cache/table.h"

struct nginx_index {
    nginx_index_owner owner;
    const plugin_host *host; /* the owner's */
    nginx_namer *namer;

    nginx_table files;
    text_list vary_headers; /* each different one, numbered from 1 */
    uint8_t scan;
    bool has_scanned;
    unsigned swept_shards;

    cd_lru erasing;       /* the names that peerd is deleting */
    cd_lru deleted;       /* an nginx_deletion for each of the others that has yet to be settled */
    cd_lru asked;         /* the same, once it waits for nginx's answer or for its URL */
    uint64_t deleted_ms;  /* when the last file went */
    unsigned burst_files; /* that went without a pause before it */
    uint64_t second_ms;   /* when the count of purged files began */
    unsigned purged_files;
    uint64_t bulk_until_ms;
    uint64_t wiped_until_ms;

    nginx_index_metrics metrics;
    log_limit fault_log[NGINX_FAULT_KINDS];
    log_limit emptied_log;
};

/* Takes a file's record out. Says whether there was one. */
bool nginx_index_extract(nginx_index *index, const cd_key *name, nginx_record *record);

/* Tells the host of a file that has just been fetched, and says whether a purge covers it. */
cd_cover nginx_advertise_new(const nginx_index *index, const nginx_record *r, cd_copy copy,
                             bool has_main);
/* The same for one that was there already, or has only had its times changed. */
void nginx_advertise(const nginx_index *index, const nginx_record *r);
/* The module's zones advertise each variant by itself too. */
void nginx_withdraw_variant(const nginx_index *index, const nginx_record *r);

void nginx_deletions_init(nginx_index *index);
void nginx_deletions_free(nginx_index *index);

#endif
