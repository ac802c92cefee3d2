/* As compat.h, for the internals by which the VMOD makes sessions and lookups of its own. */
#ifndef VMOD_COMPAT_REQUEST_H
#define VMOD_COMPAT_REQUEST_H

#include "plugin/varnish/vmod/compat.h"

/* From cache/cache_objhead.h. */
typedef struct objhead_prefix {
    unsigned magic;
    int refcnt;
    struct lock mtx;
    VTAILQ_HEAD(, objcore) objcs;
    uint8_t digest[DIGEST_LEN];
} objhead_prefix;

static inline objhead_prefix *head_of(const struct objcore *oc)
{
    return (objhead_prefix *)(void *)oc->objhead;
}

/* Its result is numbered differently in each release, and the two objects say as much. */
int HSH_Lookup(struct req *req, struct objcore **found, struct objcore **busy);

#if VRT_MAJOR_VERSION >= 22 /* 8.0 */
int HSH_DerefObjCore(struct worker *wrk, struct objcore **oc);
void HSH_Withdraw(struct worker *wrk, struct objcore **busy);

static inline void release_object(struct worker *wrk, struct objcore **oc)
{
    HSH_DerefObjCore(wrk, oc);
}

static inline void withdraw_object(struct worker *wrk, struct objcore **busy)
{
    HSH_Withdraw(wrk, busy);
}
#else
int HSH_DerefObjCore(struct worker *wrk, struct objcore **oc, int requests_to_wake);

static inline void release_object(struct worker *wrk, struct objcore **oc)
{
    HSH_DerefObjCore(wrk, oc, -1 /* HSH_RUSH_POLICY */);
}

static inline void withdraw_object(struct worker *wrk, struct objcore **busy)
{
    HSH_DerefObjCore(wrk, busy, 1);
}
#endif

static inline struct req *new_request(struct sess *session)
{
#if VRT_MAJOR_VERSION >= 21 /* 7.7 */
    return Req_New(session, NULL);
#else
    return Req_New(session);
#endif
}

static inline bool may_restart(const struct req *req)
{
#if VRT_MAJOR_VERSION >= 21 /* 7.7 */
    return req->restarts < req->max_restarts;
#else
    return req->restarts < cache_param->max_restarts;
#endif
}

/* From cache/cache_transport.h and cache/cache_pool.h. */
extern struct transport HTTP1_transport;
struct sess *SES_New(struct pool *pool);
void SES_SetTransport(struct worker *wrk, struct sess *session, struct req *req,
                      const struct transport *transport);

#endif
