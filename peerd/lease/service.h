/* Leases and the keep rule in the daemon: the library's rules, on the channel and the loop. */
#ifndef PEERD_LEASE_SERVICE_H
#define PEERD_LEASE_SERVICE_H

#include "peerd/status/status.h"

typedef struct lease_service lease_service;

/* Where to fetch from. It is valid during the callback. */
typedef struct miss_source {
    const sibling_spec *const *siblings; /* best first */
    size_t count;                        /* 0 means the origin */
    cd_keep_rule keep;                   /* of a sibling's copy: unset, always or never */
    bool leased;                         /* this node took the lease */
} miss_source;

/* One miss of the proxy. The caller owns it, and keeps it and its URL until the answer. */
typedef struct miss {
    cd_key key;
    slice url;        /* empty if only the key is known */
    uint64_t variant; /* for the plugins' skips_siblings */
    bool again;
    bool confirm_only; /* for a proxy that has neither leases nor the keep rule */
    /* It may free the miss, and must not call the service or the node. */
    void (*answer)(struct miss *self, const miss_source *source);

    /* The service's. */
    cd_lease_ask *ask;
    cd_barrier barrier; /* as it was when the miss came */
} miss;

/* The settings are those of the feeds' site, so start the feeds first. */
lease_service *lease_service_start(node *n, const feeds *f, cd_error *err);
/* Cancel every miss first. Accepts NULL. */
void lease_service_stop(lease_service *s);

/* Returns 0 if the miss was answered during the call, or else the longest that it will wait. */
uint32_t lease_service_acquire(lease_service *s, miss *m);
void lease_service_cancel(lease_service *s, const miss *m);

/* Takes the service as its context. */
metric_reader lease_service_metrics;

#endif
