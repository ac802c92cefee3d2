/*
 * A client's request. A miss may bring a sibling's stale copy into the cache. The request then
 * repeats its lookup, so that Varnish and the site treat the copy as they would their own. That
 * takes a restart, which the site's VCL cannot see.
 */
#include "plugin/varnish/vmod/compat_request.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/miss.h"
#include "plugin/varnish/vmod/objects.h"
#include "plugin/varnish/vmod/session.h"
#include "plugin/varnish/vmod/stored.h"

typedef struct visit {
    enum { FIRST_LOOKUP, RESTARTING, SECOND_LOOKUP } phase;
    /* The request as vcl_recv left it, since the site's vcl_hash and vcl_miss may edit it. */
    uint16_t header_count;
    txt *headers; /* NULL in a released VCL, which cannot repeat a lookup */
    unsigned char *header_flags;
    miss *miss; /* NULL until there has been one */
} visit;

static const char task_key; /* its address names the task's state */

static visit *find_visit(VRT_CTX)
{
    const struct vmod_priv *task = VRT_priv_task_get(ctx, &task_key);
    return task ? task->priv : NULL;
}

/* NULL if the workspace has no room. */
static visit *find_or_add_visit(VRT_CTX)
{
    struct vmod_priv *task = VRT_priv_task(ctx, &task_key);
    if (task && !task->priv)
        task->priv = WS_Copy(ctx->ws, &(visit){0}, sizeof(visit));
    return task ? task->priv : NULL;
}

static void remember_request(VRT_CTX)
{
    struct vmod_priv *task = VRT_priv_task(ctx, &task_key);
    const visit *earlier = task ? task->priv : NULL;
    if (!task || (earlier && earlier->phase != FIRST_LOOKUP))
        return;
    const struct http *request = ctx->http_req;
    visit *v = WS_Alloc(ctx->ws, (unsigned)(sizeof *v + request->nhd * (sizeof(txt) + 1)));
    if (!v) /* which fails the request */
        return;
    *v = (visit){.header_count = request->nhd, .miss = earlier ? earlier->miss : NULL};
    v->headers = memcpy(v + 1, request->hd, request->nhd * sizeof(txt));
    v->header_flags = memcpy(v->headers + request->nhd, request->hdf, request->nhd);
    task->priv = v;
}

static bool can_look_again(const visit *v, const struct req *req)
{
    return v->phase == FIRST_LOOKUP && v->headers && may_restart(req);
}

static void end_visit(VRT_CTX, void *self)
{
    (void)ctx;
    const visit *v = self;
    miss_close(v->miss);
}

static void open_miss(VRT_CTX, visit *v)
{
    static const struct vmod_priv_methods methods = {VMOD_PRIV_METHODS_MAGIC, "peerd visit",
                                                     end_visit};
    const struct req *req = ctx->req;
    if (!v->miss)
        v->miss = WS_Copy(ctx->ws, &(miss){0}, sizeof(miss));
    if (!v->miss)
        return;
    VRT_priv_task_get(ctx, &task_key)->methods = &methods;
    /* A hit-for-miss would hide a stale copy from the second lookup. */
    miss_open(v->miss, req->objcore,
              (miss_terms){.skips_siblings = req->hash_always_miss,
                           .takes_stale = can_look_again(v, req) && !req->is_hitmiss});
}

static void report_miss(VRT_CTX)
{
    visit *v = find_or_add_visit(ctx);
    if (v)
        open_miss(ctx, v);
    absolute_url name;
    if (!(v && v->phase == SECOND_LOOKUP) && object_name(ctx->http_req, ctx->req->digest, &name))
        feed_event(EVENT_MISS, name.text);
}

static void report_hits(VRT_CTX, uint32_t count)
{
    const visit *v = find_visit(ctx);
    count -= v && v->phase == SECOND_LOOKUP; /* the request has been reported as a miss */
    absolute_url name;
    if (count > 0 && object_name(ctx->http_req, ctx->req->digest, &name))
        feed_hits(name.text, count);
}

static void count_hit(VRT_CTX)
{
    static hit_sampler sampler;
    if (hit_sampler_chooses(&sampler))
        report_hits(ctx, hit_sampler_take(&sampler, clock_now_ms()));
}

VCL_VOID vmod_note_request(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_HIT | VCL_MET_MISS, "note_request"))
        return;
    if (ctx->method == VCL_MET_MISS)
        report_miss(ctx);
    else
        count_hit(ctx);
}

VCL_VOID vmod_skip_siblings(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_MISS, "skip_siblings"))
        return;
    visit *v = find_or_add_visit(ctx);
    if (v)
        open_miss(ctx, v);
    if (v && v->miss)
        v->miss->terms = (miss_terms){.skips_siblings = true};
}

/* From Varnish 8.0, a request that has waited for a fetch gets its object, however stale. */
static bool has_waited_for_stale_copy(const struct req *req)
{
    provenance source;
    return req->is_hit && EXP_Ttl_grace(req, req->objcore) < req->t_req &&
           inventory_may_share(req->objcore, &source) && source.arrived_stale;
}

/* RFC 9211. The name is one of peerd's, which needs no escapes. */
static void add_cache_status(VRT_CTX, const char *sibling)
{
    const struct objcore *oc = ctx->req->objcore;
    http_PrintfHeader(ctx->http_resp, "Cache-Status: \"%s\"; hit; ttl=%.0f; detail=sibling",
                      sibling, floor(oc->t_origin + oc->ttl - ctx->now));
}

/* Unless it must, this logs where a miss came from. */
static bool must_look_again(VRT_CTX, const peering *self)
{
    visit *v = find_visit(ctx);
    if (!v)
        return false;
    if (v->miss)
        miss_close(v->miss);
    const bool got_stale_copy = v->miss && v->miss->outcome.is_stale;
    if (v->phase == FIRST_LOOKUP &&
        (got_stale_copy || (can_look_again(v, ctx->req) && has_waited_for_stale_copy(ctx->req)))) {
        v->phase = RESTARTING;
        return true;
    }
    if (!v->miss)
        return false;
    miss_log(ctx->vsl, &v->miss->outcome);
    if (self && self->settings.cache_status && *v->miss->outcome.sibling)
        add_cache_status(ctx, v->miss->outcome.sibling);
    v->miss->outcome = (miss_outcome){0};
    return false;
}

/* If this is that restart, the request is put back as vcl_recv first left it. */
static bool looks_again(VRT_CTX)
{
    visit *v = find_visit(ctx);
    if (!v)
        return false;
    if (v->phase != RESTARTING) { /* the site's own restart */
        if (v->miss) {
            miss_close(v->miss);
            v->miss->outcome = (miss_outcome){0};
        }
        v->phase = FIRST_LOOKUP;
        return false;
    }
    struct http *request = ctx->http_req;
    request->nhd = v->header_count;
    memcpy(request->hd, v->headers, v->header_count * sizeof(txt));
    memcpy(request->hdf, v->header_flags, v->header_count);
    ctx->req->restarts--;
    v->phase = SECOND_LOOKUP;
    return true;
}

static bool is_fresh_hit(const struct req *req)
{
    return req->is_hit && stored_fresh_until(req->objcore) > req->t_req;
}

/* This is all that a client's hit calls, once from each of four subroutines. */
ON_EVERY_HIT VCL_BOOL vmod_intervenes(VRT_CTX, struct vmod_priv *vcl)
{
    const unsigned methods = VCL_MET_RECV | VCL_MET_HASH | VCL_MET_HIT | VCL_MET_DELIVER;
    const peering *self = vcl->priv;
    if (!called_from(ctx, methods, "intervenes") || !self)
        return false;
    if (session_is_for_siblings(ctx->sp, self))
        return true;
    if (ctx->method == VCL_MET_RECV)
        return ctx->req->restarts > 0 && looks_again(ctx);
    if (ctx->method == VCL_MET_DELIVER)
        return !is_fresh_hit(ctx->req) && must_look_again(ctx, self);
    if (ctx->method == VCL_MET_HASH)
        remember_request(ctx);
    else if (objects_was_purged(ctx->req))
        return true;
    else
        count_hit(ctx);
    return false;
}
