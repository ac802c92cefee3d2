/* Decides whether a sibling's response may stand in for the origin's, and gives it its timers. */
#include <stdlib.h>

#include "plugin/varnish/vmod/body.h"
#include "plugin/varnish/vmod/fetch.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/purges.h"

enum {
    AGE_MS,
    TTL_MS,
    GRACE_MS,
    KEEP_MS,
    FETCHED_MS,
    ARRIVING,
    BANS_VARNISH,
    BANS_SERIAL,
    COPY_FIELDS
};

/* The copy expires when the original does. Its ages include the time that the request took. */
static bool read_copy_header(fetch *f, const char *text, struct objcore *oc)
{
    double fields[COPY_FIELDS] = {0};
    size_t count = 0;
    for (; count < COPY_FIELDS && *text; count++) {
        char *end;
        fields[count] = strtod(text, &end);
        if (end == text || !(fields[count] >= 0 && fields[count] < 1e18))
            return false;
        text = end;
    }
    if (count < FETCHED_MS)
        return false;
    attempt *a = &f->attempt;
    oc->t_origin = real_of(a->asked_at) - fields[AGE_MS] / 1e3;
    oc->ttl = (float)(fields[TTL_MS] / 1e3);
    oc->grace = (float)(fields[GRACE_MS] / 1e3);
    oc->keep = (float)(fields[KEEP_MS] / 1e3);
    const vtim_dur since_fetch = fields[count > FETCHED_MS ? FETCHED_MS : AGE_MS] / 1e3;
    f->provenance.fetch =
        (cd_fetch_id){moment_of_monotonic_s(a->asked_at - since_fetch), .inherited = true};
    a->is_arriving = fields[ARRIVING] > 0;
    return true;
}

static counter check_purges(const fetch *f, const struct busyobj *bo)
{
    const counter failure = purges_check_copy(bo, inventory_url(&f->record), f->provenance.fetch);
    const struct objcore *oc = bo->fetch_objcore;
    return failure == NO_REASON && oc->t_origin + oc->ttl <= VTIM_real() ? COUNT_PURGED : failure;
}

/* A TTL that the site set counts from now, so the time in other caches comes off it. */
static counter finish_foreign(VRT_CTX, fetch *f)
{
    struct objcore *oc = ctx->bo->fetch_objcore;
    if (oc->ttl != f->attempt.ttl_by_headers)
        oc->ttl -= (float)(ctx->now - oc->t_origin);
    oc->ttl = (float)fmin(oc->ttl, f->attempt.sibling_expiry - oc->t_origin);
    if (ctx->bo->uncacheable || oc->t_origin + oc->ttl <= ctx->now)
        return COUNT_UNFIT;
    return check_purges(f, ctx->bo);
}

/*
 * Runs when the site's vcl_backend_response is done, however that returned: a fetch filter is the
 * one hook there.
 */
static enum vfp_status after_vcl(VRT_CTX, struct vfp_ctx *filters, struct vfp_entry *entry)
{
    fetch *f = entry->priv1;
    f->attempt.failure = finish_foreign(ctx, f);
    if (f->attempt.failure != NO_REASON)
        return VFP_Error(filters, "peerd: the sibling's response is banned, or not cacheable");
    return VFP_NULL;
}

/* nginx and Squid send the origin's response, so its time in their cache counts as age. */
static counter accept_foreign(VRT_CTX, fetch *f)
{
    static const struct vfp hook_filter = {.name = "peerd_check", .init = after_vcl};
    struct busyobj *bo = ctx->bo;
    struct objcore *oc = bo->fetch_objcore;
    if (!is_hashed_by_url(bo->bereq0, bo->digest))
        return COUNT_CUSTOM_HASH;
    const char *date;
    if (!http_GetHdr(bo->beresp, H_Age, NULL) && http_GetHdr(bo->beresp, H_Date, &date))
        oc->t_origin = fmin(oc->t_origin, VTIM_parse(date));
    oc->t_origin -= 1; /* both are in whole seconds */
    f->provenance =
        (provenance){.fetch = {moment_of_monotonic_s(mono_of(oc->t_origin)), .inherited = true}};
    f->attempt.ttl_by_headers = oc->ttl;
    const char *left;
    f->attempt.sibling_expiry = http_GetHdr(bo->beresp, H_SECONDS_LEFT, &left)
                                    ? ctx->now + (vtim_dur)strtol(left, NULL, 10) - 1
                                    : INFINITY;
    struct vfp_entry *hook = VFP_Push(bo->vfc, &hook_filter);
    if (!hook)
        return COUNT_UNFIT;
    hook->priv1 = f;
    remove_foreign_hop(bo->beresp);
    return NO_REASON;
}

static counter accept_copy(VRT_CTX, fetch *f, const char *header)
{
    struct objcore *oc = ctx->bo->fetch_objcore;
    f->attempt.is_copy = true;
    if (!read_copy_header(f, header, oc))
        return COUNT_UNFIT;
    if (oc->t_origin + oc->ttl <= ctx->now)
        return COUNT_NOT_HELD;
    return check_purges(f, ctx->bo);
}

static counter accept_any(VRT_CTX, fetch *f)
{
    const struct http *response = ctx->bo->beresp;
    if (http_IsStatus(response, 504))
        return COUNT_NOT_HELD;
    if (http_IsStatus(response, 403))
        return COUNT_REFUSED;
    if (!is_public(response))
        return COUNT_UNFIT;
    const char *header = copy_header(response);
    const counter failure = header ? accept_copy(ctx, f, header) : accept_foreign(ctx, f);
    if (failure != NO_REASON)
        return failure;
    return body_attach(ctx->bo) ? NO_REASON : COUNT_UNFIT;
}

VCL_BOOL vmod_accept_response(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_BACKEND_RESPONSE, "accept_response"))
        return false;
    fetch *f = fetch_of(ctx);
    if (!f || !f->attempt.sibling)
        return false;
    f->attempt.failure = accept_any(ctx, f);
    return f->attempt.failure == NO_REASON;
}

VCL_BOOL vmod_got_copy(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_BACKEND_RESPONSE, "got_copy"))
        return false;
    const fetch *f = fetch_of(ctx);
    return f && f->attempt.sibling && f->attempt.is_copy;
}
