/*
 * A client's request. A miss may bring a sibling's stale copy into the cache. The request then
 * repeats its lookup, so that Varnish and the site treat the copy as they would their own. That
 * takes a restart, which the site's VCL cannot see.
 */
#include "plugin/client/hits.h"
#include "plugin/varnish/vmod/compat_request.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/miss.h"
#include "plugin/varnish/vmod/peering.h"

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

VCL_VOID vmod_note_lookup(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_HASH, "note_lookup"))
        return;
    visit *v = find_or_add_visit(ctx);
    if (!v || v->phase != FIRST_LOOKUP)
        return;
    const struct http *request = ctx->http_req;
    v->header_count = request->nhd;
    v->header_flags = WS_Copy(ctx->ws, request->hdf, request->nhd);
    v->headers =
        v->header_flags ? WS_Copy(ctx->ws, request->hd, (int)(request->nhd * sizeof(txt))) : NULL;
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

VCL_VOID vmod_note_request(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_HIT | VCL_MET_MISS, "note_request"))
        return;
    const bool is_hit = ctx->method == VCL_MET_HIT;
    visit *v = is_hit ? find_visit(ctx) : find_or_add_visit(ctx);
    if (v && !is_hit)
        open_miss(ctx, v);
    if (v && v->phase == SECOND_LOOKUP)
        return;
    uint64_t hash;
    memcpy(&hash, ctx->req->digest, sizeof hash);
    absolute_url name;
    if ((is_hit && hits_repeat(hash)) || !object_name(ctx->http_req, ctx->req->digest, &name))
        return;
    if (is_hit)
        hits_add(hash, name.text);
    else
        feed_event(EVENT_MISS, name.text);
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

VCL_BOOL vmod_must_look_again(VRT_CTX, struct vmod_priv *vcl)
{
    visit *v = called_from(ctx, VCL_MET_DELIVER, "must_look_again") ? find_visit(ctx) : NULL;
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
    const peering *self = vcl->priv;
    miss_log(ctx->vsl, &v->miss->outcome);
    if (self && self->settings.cache_status && *v->miss->outcome.sibling)
        add_cache_status(ctx, v->miss->outcome.sibling);
    v->miss->outcome = (miss_outcome){0};
    return false;
}

VCL_BOOL vmod_looks_again(VRT_CTX)
{
    visit *v = called_from(ctx, VCL_MET_RECV, "looks_again") ? find_visit(ctx) : NULL;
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
