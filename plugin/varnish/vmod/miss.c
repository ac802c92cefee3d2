#include "plugin/varnish/vmod/miss.h"

enum { BUCKETS = 1021 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
/* The latest comes first, since a miss that fetched nothing may outlast its object's address. */
static VLIST_HEAD(bucket, miss) buckets[BUCKETS];

static struct bucket *bucket_of(const struct objcore *oc)
{
    return &buckets[(uintptr_t)oc % BUCKETS];
}

void miss_open(miss *m, const struct objcore *oc, miss_terms terms)
{
    miss_close(m);
    *m = (miss){.oc = oc, .terms = terms};
    pthread_mutex_lock(&lock);
    VLIST_INSERT_HEAD(bucket_of(oc), m, link);
    pthread_mutex_unlock(&lock);
}

void miss_close(miss *m)
{
    if (!m->oc)
        return;
    pthread_mutex_lock(&lock);
    VLIST_REMOVE(m, link);
    pthread_mutex_unlock(&lock);
    m->oc = NULL;
}

static miss *find(const struct busyobj *bo)
{
    miss *m = bo->is_bgfetch ? NULL : VLIST_FIRST(bucket_of(bo->fetch_objcore));
    while (m && m->oc != bo->fetch_objcore)
        m = VLIST_NEXT(m, link);
    return m;
}

miss_terms miss_terms_of(const struct busyobj *bo)
{
    pthread_mutex_lock(&lock);
    const miss *m = find(bo);
    const miss_terms terms = m ? m->terms : (miss_terms){0};
    pthread_mutex_unlock(&lock);
    return terms;
}

void miss_tell(struct busyobj *bo, const miss_outcome *outcome)
{
    miss_log(bo->vsl, outcome);
    pthread_mutex_lock(&lock);
    miss *m = find(bo);
    if (m)
        m->outcome = *outcome;
    pthread_mutex_unlock(&lock);
}

void miss_log(struct vsl_log *log, const miss_outcome *outcome)
{
    if (outcome->reason)
        VSLb(log, SLT_VCL_Log, "peerd: origin %s", outcome->reason);
    else if (*outcome->sibling)
        VSLb(log, SLT_VCL_Log, "peerd: %s %s", outcome->is_stale ? "stale" : "sibling",
             outcome->sibling);
}
