/* What one VCL knows of peerd and of the siblings. */
#ifndef VMOD_PEERING_H
#define VMOD_PEERING_H

#include <stdatomic.h>

#include "plugin/varnish/vmod/module.h"

typedef struct sibling {
    VSLIST_ENTRY(sibling) link;
    VCL_BACKEND backend;
    vtim_dur timeout;
    _Atomic vtim_mono resting_until; /* it timed out, and is not asked before this */
    char name[];
} sibling;

typedef struct peering peering;

/* These two are for vcl_init, and fail the VCL when they fail. */
peering *peering_new(VRT_CTX, const char *socket_path, const char *listener, vtim_dur timeout);
void peering_add(VRT_CTX, peering *self, const char *name, const char *host, uint16_t port,
                 vtim_dur timeout);
void peering_free(VRT_CTX, peering *self);

const char *peering_socket(const peering *self);
const char *peering_listener(const peering *self);

enum { MAX_CANDIDATES = 2 };

/* The siblings to ask, best first. It returns within the timeout, with none if need be. */
size_t peering_lookup(peering *self, const char *url, sibling *found[MAX_CANDIDATES]);

/* Closes the connections to peerd. The next lookup opens one. */
void peering_hang_up(peering *self);

#endif
