/*
 * The files of nginx's cache, and what each means for the digest. A file's name is the MD5 of its
 * cache key. With Vary, that is the main file, and nginx finds the other variants only through it.
 */
#ifndef PLUGIN_NGINX_STORE_H
#define PLUGIN_NGINX_STORE_H

#include "plugin/nginx/cache_file.h"
#include "plugin/nginx/nginx.h"

typedef struct nginx_store nginx_store;

/* Why a file is of no use. */
typedef enum nginx_fault {
    NGINX_NO_FAULT,
    NGINX_UNREADABLE,
    NGINX_MALFORMED,
    NGINX_MISPLACED, /* not where the zone's levels put it */
    NGINX_OTHER_KEY,
    NGINX_FAULT_KINDS,
} nginx_fault;

typedef struct nginx_store_figures {
    uint64_t files[NGINX_FAULT_KINDS];   /* that are there now */
    cd_error example[NGINX_FAULT_KINDS]; /* the last of each kind */
    uint64_t purges;
    uint64_t prolonged; /* new files that nginx keeps past their X-Accel-Expires */
} nginx_store_figures;

/* The arguments must outlive the store. NULL when out of memory. */
nginx_store *nginx_store_new(const plugin_host *host, const nginx_settings *settings);
void nginx_store_free(nginx_store *store);
const nginx_store_figures *nginx_store_describe(const nginx_store *store);

/* A file was found, has appeared or was written to. */
void nginx_store_read(nginx_store *store, const char *path, const cd_key *name);
void nginx_store_deleted(nginx_store *store, const cd_key *name);

/* What is not read between these two is gone. Call the second until it returns true. */
void nginx_store_begin_scan(nginx_store *store);
bool nginx_store_end_scan(nginx_store *store);

/* nginx looked this key up. Says whether it has a file. */
bool nginx_store_used(nginx_store *store, slice key);
/* nginx fetched this key past its cache. If that replaced a fresh file, it was a purge. */
void nginx_store_bypassed(nginx_store *store, slice key);
/* nginx has missed on this key. Completes a purge that came before we had read the file. */
void nginx_store_missed(nginx_store *store, slice key, const cd_key *url);

/* Reads the file that nginx would answer `request` from. It is valid until the next call. */
bool nginx_store_select(nginx_store *store, slice key, const route_request *request,
                        nginx_file *file);

#endif
