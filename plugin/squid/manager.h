/* What Squid's cache manager tells of its stores, so that nobody has to tell peerd. */
#ifndef PLUGIN_SQUID_MANAGER_H
#define PLUGIN_SQUID_MANAGER_H

#include "digest/util/address.h"
#include "plugin/squid/fetch.h"
#include "plugin/squid/files.h"
#include "plugin/squid/slots.h"

#define SQUID_MANAGER_REQUEST(page) \
    "GET /squid-internal-mgr/" page " HTTP/1.0\r\nUser-Agent: peerd\r\n\r\n"

typedef struct squid_dir {
    char type[8];
    char path[512];
    slots_shape rock; /* has no entries unless it is one */
} squid_dir;

typedef struct squid_layout {
    int64_t started_s; /* Unix time, which tells one run of Squid from the next; 0 if unknown */
    uint64_t started_ms;
    uint64_t memory_bytes; /* of cache_mem, what is left for objects */
    uint64_t memory_objects;
    slots_shape shared_memory; /* has no entries if each worker has its own */
    bool has_private_dirs;     /* workers have different ones */
    uint32_t dir_count;
    squid_dir dirs[SQUID_MAX_DIRS];
} squid_layout;

/* One of Squid's HTTP ports. It is asked from loopback, which no other host can be reached from. */
typedef struct squid_address {
    struct sockaddr_storage to; /* no family if it is not known */
    struct sockaddr_storage from;
    endpoint where;
} squid_address;

/* False unless `host` is a numeric address. */
bool squid_address_set(squid_address *address, slice host, uint64_t port);

/* One round of questions. Zero it, set `address`, and keep it in place while it is `running`. */
typedef struct squid_survey {
    squid_address address;
    squid_layout layout; /* the result, if there is no error */
    char error[128];
    bool is_down; /* the error is that nothing answered */
    fetch *running;

    uv_loop_t *loop;
    int64_t known_start_s;
    uint64_t asked_ms;
    uint64_t size_kb; /* the last that was read */
    uint64_t memory_entries;
    slots_shape *shape; /* the one being read */
} squid_survey;

/* The stores are not asked for again if Squid is the one that started at `known_start_s`. */
void squid_survey_start(squid_survey *s, uv_loop_t *loop, int64_t known_start_s);
void squid_survey_stop(squid_survey *s);

/* Each takes a line of the manager's page of that name. */
void squid_survey_read_info(void *survey, slice line);
void squid_survey_read_storedir(void *survey, slice line);

#endif
