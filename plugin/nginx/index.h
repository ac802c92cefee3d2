/*
 * The files of one zone, and what each means for the digest. A file's name is the MD5 of its
 * cache key. With Vary, that is the main file, and nginx finds the other variants only through it.
 */
#ifndef PLUGIN_NGINX_INDEX_H
#define PLUGIN_NGINX_INDEX_H

#include "plugin/nginx/reader.h"
#include "plugin/nginx/settings.h"

typedef struct nginx_index nginx_index;

/* Why a file is of no use. */
typedef enum nginx_fault {
    NGINX_NO_FAULT,
    NGINX_UNREADABLE,
    NGINX_MALFORMED,
    NGINX_MISPLACED, /* not where the zone's levels put it */
    NGINX_OTHER_KEY,
    NGINX_FAULT_KINDS,
} nginx_fault;

typedef struct nginx_index_metrics {
    uint64_t files[NGINX_FAULT_KINDS];          /* that are there now */
    cd_error example[NGINX_FAULT_KINDS];        /* the last of each kind */
    uint64_t admissions[NGINX_ADMISSION_KINDS]; /* of each new file */
    uint64_t purges;
    uint64_t ttl_extended; /* new files that nginx keeps past their X-Accel-Expires */
} nginx_index_metrics;

/* The arguments must outlive the index. NULL when out of memory. */
nginx_index *nginx_index_new(const plugin_host *host, const nginx_keys *keys,
                             const nginx_zone *zone);
void nginx_index_free(nginx_index *index);
const nginx_index_metrics *nginx_index_get_metrics(const nginx_index *index);

/* The name of a key's main file. */
cd_key nginx_index_name(const nginx_index *index, slice key);

/* A file was read, or found to be absent. */
void nginx_index_take_file(nginx_index *index, const nginx_result *result);
/* No sibling gets this file until the result of its NGINX_READ_REPLACED is taken. */
void nginx_index_replaced(nginx_index *index, const cd_key *name);
void nginx_index_deleted(nginx_index *index, const cd_key *name);

/* What is not read between these two is gone. Call the second until it returns true. */
void nginx_index_begin_scan(nginx_index *index);
bool nginx_index_end_scan(nginx_index *index);

/* nginx looked this key up. Says whether it has a file. */
bool nginx_index_used(nginx_index *index, slice key);
/* nginx fetched this while bypassing its cache. If that replaced a fresh file, it was a purge. */
void nginx_index_bypassed(nginx_index *index, const cd_key *name);
/* nginx has missed on this key. Completes a purge that came before we had read the file. */
void nginx_index_missed(nginx_index *index, slice key, const cd_key *url);

/* Of the file that nginx would answer `request` from. This does not touch the disk. */
nginx_sharing nginx_index_select(const nginx_index *index, slice key, const route_request *request);

#endif
