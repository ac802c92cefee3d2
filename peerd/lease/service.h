/* Leases and the keep rule in the daemon: the library's rules, on the channel and the loop. */
#ifndef PEERD_LEASE_SERVICE_H
#define PEERD_LEASE_SERVICE_H

#include "peerd/status/status.h"

typedef struct lease_service lease_service;

/* Where to fetch from. It is valid during the callback. */
typedef struct miss_source {
    const sibling_spec *const *siblings; /* best first */
    size_t count;                        /* 0 means the origin */
    peerd_keep keep;                     /* of a sibling's copy */
    bool leased;                         /* this node took the lease */
    bool stale;                          /* the siblings' copies are */
    bool busy;                           /* there is no source, since a sibling is fetching it */
    bool unanswered;   /* there is no source, and a member did not reply in time */
    cd_fetch_id fetch; /* of the siblings' copies */
    uint32_t left_ms;  /* of `collapse`, or 0 without one */
} miss_source;

/* One miss of the proxy. The caller owns it, and keeps it and its URL until the answer. */
typedef struct miss {
    cd_key key;
    slice url;        /* empty if only the key is known */
    uint64_t variant; /* as digest/lease/variants.h describes it */
    bool again;
    unsigned flags;    /* of peerd_question_flag */
    uint32_t wait_ms;  /* as in peerd_question */
    unsigned features; /* of the proxy that asks */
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
/* As that, but asks only this sibling, whatever its digest says. Set `confirm_only`. */
uint32_t lease_service_confirm(lease_service *s, miss *m, const sibling_spec *holder);
void lease_service_cancel(lease_service *s, const miss *m);

/* Takes the service as its context. */
metric_reader lease_service_metrics;

#endif
