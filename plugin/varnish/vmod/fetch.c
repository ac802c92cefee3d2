/*
 * The backend side: fetches from siblings, ahead of the site's own fetch. Their state is private
 * to the task, where no header can reach it.
 */
#include <stdlib.h>

#include "plugin/varnish/vmod/feed.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/peering.h"

enum { ADDED_HEADERS = 3 };

/* A sibling that timed out is not asked again for this long. */
static const vtim_dur backoff_s = 5;

typedef struct sibling_fetch {
    sibling *candidates[MAX_CANDIDATES];
    size_t count;
    size_t asked;
    VCL_BACKEND origin; /* what the site had chosen */

    /* The attempt under way. */
    sibling *asking;
    vtim_mono asked_at;
    bool is_copy;
    float ttl_by_headers;
    vtim_real sibling_expiry;
} sibling_fetch;

static const char task_key; /* its address names the task's state */

/* NULL unless this attempt went to a sibling. */
static sibling_fetch *active_sibling_fetch(VRT_CTX)
{
    const struct vmod_priv *task = VRT_priv_task_get(ctx, &task_key);
    sibling_fetch *fetch = task ? task->priv : NULL;
    return fetch && fetch->asking ? fetch : NULL;
}

static void end_attempt(VRT_CTX, sibling_fetch *fetch, bool hit)
{
    feed_event(hit ? EVENT_SIBLING_HIT : EVENT_SIBLING_MISS, fetch->asking->name);
    if (!hit && VTIM_mono() - fetch->asked_at >= 0.9 * fetch->asking->timeout)
        fetch->asking->backoff_until = VTIM_mono() + backoff_s;
    fetch->asking = NULL;
    VRT_l_bereq_backend(ctx, fetch->origin);
}

/* At the fetch's end, or at the site's std.rollback(). */
static void end_sibling_fetch(VRT_CTX, void *self)
{
    sibling_fetch *fetch = self;
    if (fetch->asking)
        end_attempt(ctx, fetch, ctx->bo->fetch_objcore->boc->state == BOS_FINISHED);
    VRT_Assign_Backend(&fetch->origin, NULL);
    free(fetch);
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

/* vcl_miss and the fetch share only the new objcore, so its still unused TTL carries the flag. */
static const float ttl_of_skipped = -1;

VCL_VOID vmod_skip_siblings(VRT_CTX)
{
    if (called_from(ctx, VCL_MET_MISS, "skip_siblings"))
        ctx->req->objcore->ttl = ttl_of_skipped;
}

/* Only a plain cache miss, and only if a failure can be retried at the origin. */
static bool may_ask_siblings(const struct busyobj *bo)
{
    return bo->retries == 0 && cache_param->max_retries > 0 && !bo->uncacheable &&
           bo->fetch_objcore->ttl != ttl_of_skipped && !bo->is_hitmiss && !bo->req &&
           !bo->bereq_body && !http_GetHdr(bo->bereq, H_Authorization, NULL) &&
           bo->bereq->nhd + ADDED_HEADERS < bo->bereq->shd;
}

static sibling_fetch *start_sibling_fetch(VRT_CTX, peering *self)
{
    static const struct vmod_priv_methods methods = {VMOD_PRIV_METHODS_MAGIC, "peerd sibling fetch",
                                                     end_sibling_fetch};
    absolute_url url;
    sibling_fetch plan = {0};
    if (!may_ask_siblings(ctx->bo) || !url_of(ctx->bo->bereq0, &url) ||
        inventory_is_purged(url.text))
        return NULL;
    plan.count = peering_lookup(self, url.text, plan.candidates);
    if (plan.count == 0)
        return NULL;
    struct vmod_priv *task = VRT_priv_task(ctx, &task_key);
    if (!task || task->priv)
        return NULL;
    task->priv = malloc(sizeof plan);
    if (!task->priv)
        return NULL;
    task->methods = &methods;
    VRT_Assign_Backend(&plan.origin, ctx->bo->director_req);
    return memcpy(task->priv, &plan, sizeof plan);
}

VCL_BOOL vmod_ask_sibling(VRT_CTX, struct vmod_priv *vcl)
{
    if (!called_from(ctx, VCL_MET_BACKEND_FETCH, "ask_sibling") || !vcl->priv)
        return false;
    sibling_fetch *fetch = active_sibling_fetch(ctx);
    if (fetch) {
        end_attempt(ctx, fetch, false);
        undo_attempt(ctx->bo);
    } else {
        fetch = start_sibling_fetch(ctx, vcl->priv);
    }
    if (!fetch || fetch->asked == fetch->count)
        return false;

    fetch->asking = fetch->candidates[fetch->asked++];
    fetch->asked_at = VTIM_mono();
    fetch->is_copy = false;
    VRT_l_bereq_backend(ctx, fetch->asking->backend);
    struct http *request = ctx->bo->bereq;
    http_Unset(request, H_If_Modified_Since); /* only the origin can validate our stale copy */
    http_Unset(request, H_If_None_Match);
    http_Unset(request, H_Pragma);
    http_ForceHeader(request, H_Cache_Control, "only-if-cached");
    set_copy_header(request, hash_to_text(ctx->bo->digest).text);
    return true;
}

VCL_BOOL vmod_asking_sibling(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_TASK_B, "asking_sibling"))
        return false;
    return active_sibling_fetch(ctx) != NULL;
}

VCL_BOOL vmod_got_copy(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_BACKEND_RESPONSE, "got_copy"))
        return false;
    const sibling_fetch *fetch = active_sibling_fetch(ctx);
    return fetch && fetch->is_copy;
}

/* The copy expires when the original does. Its age includes the time that the fetch took. */
static bool copy_timers(const sibling_fetch *fetch, const char *text, struct objcore *oc)
{
    double seconds[4];
    for (size_t i = 0; i < 4; i++) {
        char *end;
        seconds[i] = strtod(text, &end) / 1000;
        if (end == text || !(seconds[i] >= 0 && seconds[i] < 1e15))
            return false;
        text = end;
    }
    oc->t_origin = VTIM_real() - (VTIM_mono() - fetch->asked_at) - seconds[0];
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
static void remove_hop_headers(struct http *response)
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
static enum vfp_status adjust_ttl(VRT_CTX, struct vfp_ctx *filters, struct vfp_entry *entry)
{
    const sibling_fetch *fetch = entry->priv1;
    struct objcore *oc = filters->oc;
    if (oc->ttl != fetch->ttl_by_headers)
        oc->ttl -= (float)(ctx->now - oc->t_origin);
    oc->ttl = (float)fmin(oc->ttl, fetch->sibling_expiry - oc->t_origin);
    if (ctx->bo->uncacheable || oc->t_origin + oc->ttl <= ctx->now)
        return VFP_Error(filters, "peerd: the VCL would not cache the sibling's response");
    ctx->bo->do_stream = false;
    return VFP_NULL;
}

/* nginx and Squid send the origin's response, so its time in their cache counts as age. */
static bool accept_foreign(VRT_CTX, sibling_fetch *fetch)
{
    static const struct vfp ttl_filter = {.name = "peerd", .init = adjust_ttl};
    struct busyobj *bo = ctx->bo;
    struct objcore *oc = bo->fetch_objcore;
    const char *date;
    if (!http_GetHdr(bo->beresp, H_Age, NULL) && http_GetHdr(bo->beresp, H_Date, &date))
        oc->t_origin = fmin(oc->t_origin, VTIM_parse(date));
    oc->t_origin -= 1; /* both are in whole seconds */
    fetch->ttl_by_headers = oc->ttl;
    const char *left;
    fetch->sibling_expiry = http_GetHdr(bo->beresp, H_SECONDS_LEFT, &left)
                                ? ctx->now + (vtim_dur)strtol(left, NULL, 10) - 1
                                : INFINITY;
    if (!is_hashed_by_url_alone(bo))
        return false;
    struct vfp_entry *hook = VFP_Push(bo->vfc, &ttl_filter);
    if (!hook)
        return false;
    hook->priv1 = fetch;
    remove_hop_headers(bo->beresp);
    return true;
}

VCL_BOOL vmod_accept_response(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_BACKEND_RESPONSE, "accept_response"))
        return false;
    sibling_fetch *fetch = active_sibling_fetch(ctx);
    if (!fetch || !is_public(ctx->bo->beresp))
        return false;
    struct objcore *oc = ctx->bo->fetch_objcore;
    ctx->bo->do_stream = false; /* so that a sibling that dies midway can still be replaced */
    const char *timers = copy_header(ctx->bo->beresp);
    if (!timers)
        return accept_foreign(ctx, fetch);
    fetch->is_copy = true;
    if (!copy_timers(fetch, timers, oc))
        return false;
    return oc->t_origin + oc->ttl > ctx->now;
}
