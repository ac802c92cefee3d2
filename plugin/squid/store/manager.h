/* Learns Squid's stores from its cache manager, so that they need not be configured in peerd. */
#ifndef PLUGIN_SQUID_STORE_MANAGER_H
#define PLUGIN_SQUID_STORE_MANAGER_H

#include "digest/util/address.h"
#include "plugin/net/http_fetch.h"
#include "plugin/squid/store/files.h"
#include "plugin/squid/store/slots.h"

typedef struct squid_dir {
    char type[8];
    char path[512];
    slots_geometry rock; /* has no entries unless the type is rock */
} squid_dir;

typedef struct squid_layout {
    int64_t started_s; /* Unix time, which tells one run of Squid from the next; 0 if unknown */
    uint64_t started_ms;
    uint64_t memory_bytes; /* of cache_mem, what is left for objects */
    uint64_t memory_objects;
    slots_geometry shared_memory; /* has no entries if each worker has its own */
    bool has_private_dirs;        /* the workers have different cache_dirs */
    uint32_t dir_count;
    squid_dir dirs[SQUID_MAX_DIRS];
} squid_layout;

/* One of Squid's HTTP ports. Requests come from loopback, so they cannot reach another host. */
typedef struct squid_address {
    ip_address ip;
    endpoint where; /* its port is 0 while the address is unknown */
} squid_address;

/*
 * The source address of peerd's own ICP queries and purges. No other host can send from it, and no
 * client here does by accident.
 */
#define SQUID_CONTROL_ADDRESS "127.31.29.1"

/* False unless `host` is a numeric address. */
bool squid_address_set(squid_address *address, slice host, uint64_t port);

/* Requests a page of the cache manager. The caller sets the timeout, callbacks and context. */
http_fetch *squid_manager_fetch(uv_loop_t *loop, const squid_address *address, const char *page,
                                http_fetch_options options);

/* Reads info, then storedir. Zero it, set `address`, and keep it in place while it is `running`. */
typedef struct squid_query {
    squid_address address;
    squid_layout layout; /* the result, if there is no error */
    char error[128];
    bool is_down; /* the error is that nothing answered */
    http_fetch *running;

    uv_loop_t *loop;
    int64_t known_start_s;
    uint64_t asked_ms;
    uint64_t size_kb; /* the last that was read */
    uint64_t memory_entries;
    slots_geometry *geometry; /* the one being read */
} squid_query;

/* Skips the storedir page if Squid has not restarted since `known_start_s`. */
void squid_query_start(squid_query *s, uv_loop_t *loop, int64_t known_start_s);
void squid_query_stop(squid_query *s);

/* Each takes a line of the manager's page of that name. */
void squid_query_read_info(void *query, slice line);
void squid_query_read_storedir(void *query, slice line);

#endif
