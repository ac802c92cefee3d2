/*
 * The backend side: a detour to the siblings, ahead of the site's own fetch. Its state is private
 * to the task, where no header can reach it.
 */
#include <stdlib.h>

#include "plugin/varnish/vmod/feed.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/peering.h"

enum { ADDED_HEADERS = 3 };

/* How long a sibling that timed out is left alone. */
static const vtim_dur rest_s = 5;

typedef struct detour {
    sibling *candidates[MAX_CANDIDATES];
    size_t count;
    size_t asked;
    VCL_BACKEND origin; /* what the site had chosen */

    /* The attempt under way. */
    sibling *asking;
    vtim_mono asked_at;
    bool is_copy;
    float ttl_by_headers;
    vtim_real fresh_there_until;
} detour;

static const char detour_id; /* its address names the task's state */

static detour *detour_under_way(VRT_CTX)
{
    const struct vmod_priv *task = VRT_priv_task_get(ctx, &detour_id);
    detour *d = task ? task->priv : NULL;
    return d && d->asking ? d : NULL;
}

static void end_attempt(VRT_CTX, detour *d, bool hit)
{
    feed_note(hit ? NOTE_SIBLING_HIT : NOTE_SIBLING_MISS, d->asking->name);
    if (!hit && VTIM_mono() - d->asked_at >= 0.9 * d->asking->timeout)
        d->asking->resting_until = VTIM_mono() + rest_s;
    d->asking = NULL;
    VRT_l_bereq_backend(ctx, d->origin);
}

/* At the fetch's end, or at the site's std.rollback(). */
static void end_detour(VRT_CTX, void *self)
{
    detour *d = self;
    if (d->asking)
        end_attempt(ctx, d, ctx->bo->fetch_objcore->boc->state == BOS_FINISHED);
    VRT_Assign_Backend(&d->origin, NULL);
    free(d);
}

/* Varnish keeps all of this across a retry. */
static void undo_attempt(struct busyobj *bo)
{
    const char *id = take_last_header(bo->bereq, H_X_VARNISH);
    HTTP_Clone(bo->bereq, bo->bereq0);
    if (id)
        http_PrintfHeader(bo->bereq, "X-Varnish: %s", id);
    bo->retries = 0;
    bo->uncacheable = bo->do_gzip = bo->do_gunzip = false;
    bo->fetch_objcore->flags &= (uint8_t) ~(OC_F_HFM | OC_F_HFP);
}

/* The object-to-be is all that vcl_miss and the fetch share, and its TTL is not yet in use. */
static const float ttl_of_skipped = -1;

VCL_VOID vmod_skip_siblings(VRT_CTX)
{
    if (called_from(ctx, VCL_MET_MISS, "skip_siblings"))
        ctx->req->objcore->ttl = ttl_of_skipped;
}

/* Only a plain cache miss, and only if a failure can be retried at the origin. */
static bool may_detour(const struct busyobj *bo)
{
    return bo->retries == 0 && cache_param->max_retries > 0 && !bo->uncacheable &&
           bo->fetch_objcore->ttl != ttl_of_skipped && !bo->is_hitmiss && !bo->req &&
           !bo->bereq_body && !http_GetHdr(bo->bereq, H_Authorization, NULL) &&
           bo->bereq->nhd + ADDED_HEADERS < bo->bereq->shd;
}

static detour *plan_detour(VRT_CTX, peering *self)
{
    static const struct vmod_priv_methods methods = {VMOD_PRIV_METHODS_MAGIC, "peerd detour",
                                                     end_detour};
    absolute_url url;
    detour plan = {0};
    if (!may_detour(ctx->bo) || !url_of(ctx->bo->bereq0, &url) || inventory_is_purged(url.text) ||
        (plan.count = peering_lookup(self, url.text, plan.candidates)) == 0)
        return NULL;
    struct vmod_priv *task = VRT_priv_task(ctx, &detour_id);
    if (!task || task->priv || !(task->priv = malloc(sizeof plan)))
        return NULL;
    task->methods = &methods;
    VRT_Assign_Backend(&plan.origin, ctx->bo->director_req);
    return memcpy(task->priv, &plan, sizeof plan);
}

VCL_BOOL vmod_ask_sibling(VRT_CTX, struct vmod_priv *vcl)
{
    if (!called_from(ctx, VCL_MET_BACKEND_FETCH, "ask_sibling") || !vcl->priv)
        return false;
    detour *d = detour_under_way(ctx);
    if (d) {
        end_attempt(ctx, d, false);
        undo_attempt(ctx->bo);
    } else {
        d = plan_detour(ctx, vcl->priv);
    }
    if (!d || d->asked == d->count)
        return false;

    d->asking = d->candidates[d->asked++];
    d->asked_at = VTIM_mono();
    d->is_copy = false;
    VRT_l_bereq_backend(ctx, d->asking->backend);
    struct http *request = ctx->bo->bereq;
    http_Unset(request, H_If_Modified_Since); /* only the origin can vouch for our stale copy */
    http_Unset(request, H_If_None_Match);
    http_Unset(request, H_Pragma);
    http_ForceHeader(request, H_Cache_Control, "only-if-cached");
    set_copy_header(request, hash_to_text(ctx->bo->digest).text);
    return true;
}

VCL_BOOL vmod_asking_sibling(VRT_CTX)
{
    return called_from(ctx, VCL_MET_TASK_B, "asking_sibling") && detour_under_way(ctx);
}

VCL_BOOL vmod_got_copy(VRT_CTX)
{
    const detour *d =
        called_from(ctx, VCL_MET_BACKEND_RESPONSE, "got_copy") ? detour_under_way(ctx) : NULL;
    return d && d->is_copy;
}

/* The copy ends when the original does. Its age is counted from before we asked. */
static bool take_timers(const detour *d, const char *text, struct objcore *oc)
{
    double seconds[4];
    for (size_t i = 0; i < 4; i++) {
        char *end;
        seconds[i] = strtod(text, &end) / 1000;
        if (end == text || !(seconds[i] >= 0 && seconds[i] < 1e15))
            return false;
        text = end;
    }
    oc->t_origin = VTIM_real() - (VTIM_mono() - d->asked_at) - seconds[0];
    oc->ttl = (float)seconds[1];
    oc->grace = (float)seconds[2];
    oc->keep = (float)seconds[3];
    return true;
}

/* If the site's vcl_hash adds anything, a URL does not say which object is meant. */
static bool is_hashed_by_url_alone(const struct busyobj *bo)
{
    const char *url = bo->bereq0->hd[HTTP_HDR_URL].b;
    const char *host = "";
    http_GetHdr(bo->bereq0, H_Host, &host);
    VSHA256_CTX hash;
    unsigned char digest[VSHA256_LEN];
    VSHA256_Init(&hash);
    VSHA256_Update(&hash, url, strlen(url) + 1);
    VSHA256_Update(&hash, host, strlen(host) + 1);
    VSHA256_Final(digest, &hash);
    return memcmp(digest, bo->digest, sizeof digest) == 0;
}

/* Removes what nginx and Squid add for their hop, which our clients are not to see. */
static void remove_traces(struct http *response)
{
    http_Unset(response, H_SECONDS_LEFT);
    if (!take_last_header(response, "\017X-Cache-Lookup:"))
        return;
    take_last_header(response, "\010X-Cache:");
    const char *via = take_last_header(response, H_Via);
    const char *last_hop = via ? strrchr(via, ',') : NULL;
    if (last_hop)
        http_PrintfHeader(response, "Via: %.*s", (int)(last_hop - via), via);
}

/*
 * Runs when the site's vcl_backend_response is done, however that returned: a fetch filter is the
 * one hook there. A TTL that the site set counts from now, so the time in other caches comes off
 * it.
 */
static enum vfp_status check_verdict(VRT_CTX, struct vfp_ctx *filters, struct vfp_entry *entry)
{
    const detour *d = entry->priv1;
    struct objcore *oc = filters->oc;
    if (oc->ttl != d->ttl_by_headers)
        oc->ttl -= (float)(ctx->now - oc->t_origin);
    oc->ttl = (float)fmin(oc->ttl, d->fresh_there_until - oc->t_origin);
    if (ctx->bo->uncacheable || oc->t_origin + oc->ttl <= ctx->now)
        return VFP_Error(filters, "peerd: the VCL would not cache the sibling's response");
    ctx->bo->do_stream = false;
    return VFP_NULL;
}

/* From nginx or Squid, it is the origin's response, some time ago. */
static bool take_foreign(VRT_CTX, detour *d)
{
    static const struct vfp verdict = {.name = "peerd", .init = check_verdict};
    struct busyobj *bo = ctx->bo;
    struct objcore *oc = bo->fetch_objcore;
    const char *date;
    if (!http_GetHdr(bo->beresp, H_Age, NULL) && http_GetHdr(bo->beresp, H_Date, &date))
        oc->t_origin = fmin(oc->t_origin, VTIM_parse(date));
    oc->t_origin -= 1; /* both are in whole seconds */
    d->ttl_by_headers = oc->ttl;
    const char *left;
    d->fresh_there_until = http_GetHdr(bo->beresp, H_SECONDS_LEFT, &left)
                               ? ctx->now + (vtim_dur)strtol(left, NULL, 10) - 1
                               : INFINITY;
    struct vfp_entry *hook = is_hashed_by_url_alone(bo) ? VFP_Push(bo->vfc, &verdict) : NULL;
    if (!hook)
        return false;
    hook->priv1 = d;
    remove_traces(bo->beresp);
    return true;
}

VCL_BOOL vmod_accept_response(VRT_CTX)
{
    detour *d = called_from(ctx, VCL_MET_BACKEND_RESPONSE, "accept_response")
                    ? detour_under_way(ctx)
                    : NULL;
    if (!d || !is_public(ctx->bo->beresp))
        return false;
    struct objcore *oc = ctx->bo->fetch_objcore;
    ctx->bo->do_stream = false; /* so that a sibling that dies midway can still be replaced */
    const char *timers = copy_header(ctx->bo->beresp);
    if (!timers)
        return take_foreign(ctx, d);
    d->is_copy = true;
    return take_timers(d, timers, oc) && oc->t_origin + oc->ttl > ctx->now;
}
