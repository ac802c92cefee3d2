/*
 * The files of one zone, and what each means for the digest. A file's name is the MD5 of its
 * cache key. With Vary, that is the main file, and nginx finds the other variants only through it.
 */
#ifndef PLUGIN_NGINX_CACHE_INDEX_H
#define PLUGIN_NGINX_CACHE_INDEX_H

#include "plugin/nginx/cache/mesh_url.h"
#include "plugin/nginx/cache/misses.h"
#include "plugin/nginx/cache/reader.h"
#include "plugin/nginx/cache/settings.h"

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
    uint64_t files_read;                        /* new or changed ones */
    uint64_t heeded_vary;  /* of those, the ones that nginx stored as a variant */
    uint64_t ignored_vary; /* and the ones that it did not, although they have Vary */
    uint64_t purges;
    uint64_t purges_not_relayed; /* deleted files that purge-siblings kept to this node */
    uint64_t ttl_extended;       /* new files that nginx keeps past their X-Accel-Expires */
} nginx_index_metrics;

/* What the module says of a zone. */
typedef struct nginx_zone_use {
    nginx_url_forms forms;
    char keys[NGINX_MAX_KEYS_LEN + 1]; /* in words, which must be the same on every node */
    bool has_default_key; /* which looks like a URL, but has the upstream's name for its host */
    bool shares_stale;    /* the module can give a sibling an expired entry */
    bool uses_stale;      /* the site has a use for one, whatever its headers say */
} nginx_zone_use;

/* All that it points to must outlive the index. */
typedef struct nginx_index_owner {
    const plugin_host *host;
    const nginx_zone *zone;
    const nginx_keys *keys;    /* for nginx by configuration */
    const nginx_zone_use *use; /* for the module, which shares every file */
    nginx_misses *misses;

    /* A file has arrived that a purge covers. */
    void (*covered)(void *applier, const nginx_zone *zone, const cd_key *name, cd_cover cover);
    void *applier;

    /*
     * Optional. Asks nginx why a file went that was last used at this Unix time. False if nginx
     * cannot be asked; otherwise nginx_index_explain() should follow.
     */
    bool (*ask)(void *workers, const nginx_zone *zone, const cd_key *name, uint32_t used);
    void *workers;
} nginx_index_owner;

/* NULL when out of memory. */
nginx_index *nginx_index_new(const nginx_index_owner *owner);
void nginx_index_free(nginx_index *index);
const nginx_index_metrics *nginx_index_get_metrics(const nginx_index *index);
bool nginx_index_is_empty(const nginx_index *index);

/* The name of a key's main file. */
cd_key nginx_index_name(const nginx_index *index, slice key);

/* A file was read, or found to be absent. */
void nginx_index_take_file(nginx_index *index, const nginx_result *result);
/* No sibling gets this file until the result of its NGINX_READ_REPLACED is taken. */
void nginx_index_replaced(nginx_index *index, const cd_key *name);

/* What is not read between these two is gone. Call the second until it returns true. */
void nginx_index_begin_scan(nginx_index *index);
bool nginx_index_end_scan(nginx_index *index);

/* nginx looked this key up. Says whether it has a file. */
bool nginx_index_used(nginx_index *index, slice key);
/* The same by the file's name. Gives the key of its URL until the index next changes, or NULL. */
const cd_key *nginx_index_touch(nginx_index *index, const cd_key *name);
/* nginx fetched this while bypassing its cache. If that replaced a fresh file, it was a purge. */
void nginx_index_bypassed(nginx_index *index, const cd_key *name);

/*
 * Of the file that nginx would answer `request` from. Another kind of proxy has its own rules for
 * access and for Vary, and gets only what is known to be public. This does not touch the disk.
 */
nginx_sharing nginx_index_select(const nginx_index *index, slice key, const route_request *request,
                                 bool is_for_nginx);

/* Each file that a sibling's module could take over, described as ZONE/FILE/KEY. */
void nginx_index_list_objects(const nginx_index *index, object_visitor *visit, void *context);

/* Files that peerd purges. */

/* Appends their names. A file that a soft purge has listed is not listed for it again. */
void nginx_index_list_covered(nginx_index *index, const cd_purge *purge, cd_buf *names);
/* peerd will delete the file, which is then no new purge. False when out of memory. */
bool nginx_index_begin_erasure(nginx_index *index, const cd_key *name);
bool nginx_index_is_erasing(const nginx_index *index, const cd_key *name);
void nginx_index_end_erasure(nginx_index *index, const cd_key *name, bool had_file);

/* Files that have gone. */

void nginx_index_deleted(nginx_index *index, const cd_key *name);
/* The NGINX_READ_DELETED that followed has found no file. */
void nginx_index_confirm_deleted(nginx_index *index, const cd_key *name);
/* nginx never removes a directory, so somebody is emptying the cache. */
void nginx_index_directory_deleted(nginx_index *index);

typedef enum nginx_deletion_cause {
    NGINX_EVICTED,
    NGINX_REMOVED, /* from outside nginx, which makes it a purge */
    NGINX_UNKNOWN_CAUSE,
    NGINX_CAUSES,
} nginx_deletion_cause;

/* nginx's answer. `url`, unless it is empty, serves for a file that went before it was read. */
void nginx_index_explain(nginx_index *index, const cd_key *name, nginx_deletion_cause cause,
                         slice url);
/* Deletions wait a moment, to show whether the whole cache is going. This ends those that are due.
 */
void nginx_index_poll(nginx_index *index);
/* An nginx that cannot be asked has missed, perhaps on this key's file, so none may wait longer. */
void nginx_index_missed(nginx_index *index, slice key, slice url);

#endif
