/* What one VCL knows of peerd and of the siblings. */
#ifndef VMOD_PEERING_H
#define VMOD_PEERING_H

#include <stdatomic.h>

#include "plugin/client/peerd_client.h"
#include "plugin/varnish/vmod/module.h"

typedef struct sibling {
    VSLIST_ENTRY(sibling) link;
    VCL_BACKEND backend;
    vtim_dur timeout;
    _Atomic vtim_mono backoff_until; /* it timed out, and is not asked before this */
    char name[];
} sibling;

/* Thousands of workers share a few connections, since a lookup takes microseconds. */
enum { POOL_SIZE = 8 };

typedef struct pool_slot {
    pthread_mutex_t lock;
    peerd_client *client; /* made at first use */
} pool_slot;

typedef struct peering {
    char *socket_path;
    char *listener;
    vtim_dur timeout;
    VSLIST_HEAD(, sibling) siblings;
    pool_slot pool[POOL_SIZE];
    atomic_uint waiters;
} peering;

/* These two are for vcl_init, and fail the VCL when they fail. */
peering *peering_new(VRT_CTX, const char *socket_path, const char *listener, vtim_dur timeout);
void peering_add(VRT_CTX, peering *self, const char *name, const char *host, uint16_t port,
                 vtim_dur timeout);
void peering_free(VRT_CTX, peering *self);

enum { MAX_CANDIDATES = 2 };

/* The siblings to ask, best first. It returns within the timeout, with none if need be. */
size_t peering_lookup(peering *self, const char *url, sibling *found[MAX_CANDIDATES]);

/* Closes the connections to peerd. The next lookup opens one. */
void peering_disconnect(peering *self);

#endif
