/*
 * Has Squid remove objects, confirms them in order, and retries while Squid is down.
 *
 * It does not use PURGE, which a site may have left off, and which an ACL of ours would turn on for
 * all of its clients. Squid also evicts the URL of any request whose method it does not know, and
 * only-if-cached keeps such a request from going further.
 *
 * That reaches a variant too, whose key is that of its URL with its request headers appended. But a
 * URL cannot hold the space that separates two such headers. A variant that has several is
 * displaced by a reload instead, which is abandoned once Squid has the origin's headers.
 */
#ifndef PLUGIN_SQUID_PURGE_PURGER_H
#define PLUGIN_SQUID_PURGE_PURGER_H

#include "plugin/squid/store/store.h"

/* Squid gives the Store-ID in this header, to peerd alone. */
#define SQUID_STORE_ID_HEADER "X-Peerd-Store-Id"

typedef struct squid_purger squid_purger;

typedef struct purger_source {
    const plugin_host *host;
    /* Brings the store up to date, and gives it. */
    squid_store *(*store)(void *context);
    /* Squid's port by IPv4. Its port is 0 if that is not known. */
    squid_address (*address)(const void *context);
    void *context;
} purger_source;

typedef struct purger_status {
    uint64_t pending;
    uint64_t reloads;
    bool is_denied;      /* the last eviction was */
    uint64_t incomplete; /* purges that were denied, or may have left a variant or a copy */
    char error[128];     /* why the first that is pending has failed, or empty */
} purger_status;

/* NULL when out of memory. */
squid_purger *squid_purger_new(const purger_source *source);
/* The loop must run on afterwards. Accepts NULL. */
void squid_purger_free(squid_purger *p);

/* All zeros is for a purge that the host is not to be told of. */
typedef struct purge_ticket {
    uint64_t number;
    bool is_soft;
    bool was_held; /* the store has the key of the URL */
    bool is_moot;  /* that copy is newer than the purge, so it only takes its turn */
} purge_ticket;

/* False if there is no room now. */
bool squid_purger_add(squid_purger *p, slice url, purge_ticket ticket);

const purger_status *squid_purger_status(const squid_purger *p);

#endif
