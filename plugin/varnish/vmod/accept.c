/* Decides whether a sibling's response may stand in for the origin's, and gives it its timers. */
#include <stdlib.h>

#include "digest/purge/lines.h"
#include "digest/util/moment.h"
#include "plugin/varnish/vmod/body.h"
#include "plugin/varnish/vmod/fetch.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/purges.h"
#include "plugin/varnish/vmod/request.h"

/* What an object takes in a storage besides its body, and more than its headers do. */
enum { OVERHEAD_BYTES = 16 << 10 };

/* All zeros if peerd does not know it. */
static cd_fetch_id fetch_id_of(const peerd_answer *answer)
{
    cd_fetch_id id = {0};
    if (!cd_fetch_id_parse(slice_of(answer->fetch), &id))
        id = (cd_fetch_id){0};
    id.inherited = true;
    return id;
}

/* Had it been cached here since it left the origin, the purges since then would have applied. */
static counter check_purges(const struct busyobj *bo, const fetch *f)
{
    return purges_check_copy(bo, inventory_url(&f->record), f->provenance.fetch);
}

static bool accepts_encoding(const struct busyobj *bo, const char *encoding)
{
    return http_GetHdrQ(bo->bereq0, H_Accept_Encoding, encoding) > 0;
}

/* A TTL that the site set counts from now, so the time in other caches comes off it. */
static counter finish_foreign(VRT_CTX, fetch *f)
{
    struct objcore *oc = ctx->bo->fetch_objcore;
    if (oc->ttl != f->attempt.ttl_by_headers)
        oc->ttl -= (float)(ctx->now - oc->t_origin);
    oc->ttl = (float)fmin(oc->ttl, f->attempt.sibling_expiry - oc->t_origin);
    const counter failure = ctx->bo->uncacheable ? COUNT_UNFIT : check_purges(ctx->bo, f);
    return failure == NO_REASON && oc->t_origin + oc->ttl <= ctx->now ? COUNT_UNFIT : failure;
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

/* Before 1.23, nginx heeds only the last line. Varnish has joined them, outside what it read. */
static bool may_be_other_variant(const struct busyobj *bo)
{
    const char *vary = header_or(bo->beresp, H_Vary, NULL);
    return vary && (vary < bo->htc->rxbuf_b || vary >= bo->htc->rxbuf_e) &&
           http_GetHdr(bo->beresp, H_SECONDS_LEFT, NULL);
}

/* nginx and Squid send the origin's response, so its time in their cache counts as age. */
static counter accept_foreign(VRT_CTX, fetch *f)
{
    static const struct vfp hook_filter = {.name = "peerd_check", .init = after_vcl};
    struct busyobj *bo = ctx->bo;
    struct objcore *oc = bo->fetch_objcore;
    const char *encoding = header_or(bo->beresp, H_Content_Encoding, NULL);
    if (!is_public(bo->beresp) || f->terms.handover)
        return COUNT_UNFIT;
    if (!is_hashed_by_url(bo->bereq0, bo->digest))
        return COUNT_CUSTOM_HASH;
    if (http_GetHdr(bo->bereq0, H_Authorization, NULL))
        return COUNT_CREDENTIALS;
    if (may_be_other_variant(bo) || (encoding && !accepts_encoding(bo, encoding)))
        return COUNT_VARIANT;

    const char *date;
    if (!http_GetHdr(bo->beresp, H_Age, NULL) && http_GetHdr(bo->beresp, H_Date, &date))
        oc->t_origin = fmin(oc->t_origin, VTIM_parse(date));
    oc->t_origin -= 1; /* both are in whole seconds */
    f->provenance = (provenance){.fetch = fetch_id_of(&f->answer), .vcl_id = f->peering->vcl_id};
    if (f->provenance.fetch.began == 0)
        f->provenance.fetch.began = moment_of_monotonic_s(mono_of(oc->t_origin));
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

/*
 * After a reload, Varnish goes on serving what its earlier VCL stored. In a drain, the object may
 * also be that of a VCL behind a label.
 */
static bool is_by_own_rules(const fetch *f, const copy_description *copy)
{
    if (copy->vcl_id == f->peering->vcl_id)
        return true;
    const bool is_earlier = VTIM_mono() - copy->fetched_s_ago < f->peering->loaded_at;
    return (is_earlier || f->terms.handover) && peering_knows_vcl(copy->vcl_id);
}

/* Its ages include the time that the request took, so it expires no later than the original. */
static void set_times(struct objcore *oc, fetch *f, const copy_description *copy)
{
    const vtim_mono asked_at = f->attempt.asked_at;
    oc->t_origin = real_of(asked_at) - copy->age_s;
    oc->ttl = (float)copy->ttl_s;
    oc->grace = (float)copy->grace_s;
    oc->keep = (float)copy->keep_s;
    f->provenance = (provenance){.fetch = fetch_id_of(&f->answer),
                                 .vcl_id = copy->vcl_id ? copy->vcl_id : f->peering->vcl_id};
    /* peerd knows only the oldest variant's. */
    f->provenance.fetch.began = moment_of_monotonic_s(asked_at - copy->fetched_s_ago);
}

/* Varnish judges freshness at a request's arrival. */
static counter check_freshness(const struct busyobj *bo, fetch *f)
{
    const struct objcore *oc = bo->fetch_objcore;
    f->provenance.arrived_stale = oc->t_origin + oc->ttl <= bo->t_first;
    if (!f->provenance.arrived_stale)
        return oc->ttl > 0 ? NO_REASON : COUNT_NOT_HELD;
    const bool is_newer = !bo->stale_oc || oc->t_origin > bo->stale_oc->t_origin;
    const bool is_usable = oc->ttl > 0 && EXP_WHEN(oc) > VTIM_real() && is_newer;
    if (!is_usable || !(f->terms.takes_stale || f->terms.handover))
        return COUNT_NOT_HELD;
    f->answer.keep = PEERD_KEEP_YES; /* the second lookup must find it */
    return NO_REASON;
}

/* Varnish keeps one object for all encodings. */
static bool has_variants(const struct http *response)
{
    return !slice_is_anycase(slice_of(header_or(response, H_Vary, "Accept-Encoding")),
                             "accept-encoding");
}

/* The site may have chosen the storage, in the vcl_backend_response that a copy skips. */
static void choose_storage(struct busyobj *bo, const char *name)
{
    struct stevedore *storage = NULL;
    while (STV__iter(&storage))
        if (strcmp(VRT_STEVEDORE_string(storage), name) == 0)
            bo->storage = storage;
}

/* Only malloc says how full it is, and without a limit its free space is negative. */
static bool has_room(const struct busyobj *bo)
{
    const VCL_BYTES free_bytes = VRT_stevedore_free_space(bo->storage);
    return free_bytes < 0 || VRT_stevedore_used_space(bo->storage) == 0 ||
           free_bytes >= bo->htc->content_length + OVERHEAD_BYTES;
}

static counter accept_copy(VRT_CTX, fetch *f, const char *header)
{
    struct busyobj *bo = ctx->bo;
    copy_description copy;
    f->attempt.is_copy = true;
    if (!copy_description_parse(slice_of(header), &copy))
        return COUNT_UNFIT;
    if (copy.vcl_id == 0 && !is_public(bo->beresp))
        return COUNT_UNFIT;
    if (copy.vcl_id != 0 && !is_by_own_rules(f, &copy))
        return COUNT_OTHER_VCL;
    if (http_HdrIs(bo->beresp, H_Content_Encoding, "gzip") && !accepts_encoding(bo, "gzip"))
        return COUNT_VARIANT; /* this Varnish has http_gzip_support off */

    set_times(bo->fetch_objcore, f, &copy);
    counter failure = check_purges(bo, f); /* a soft one shortens the TTL */
    if (failure == NO_REASON)
        failure = check_freshness(bo, f);
    if (failure != NO_REASON)
        return failure;
    if (f->provenance.arrived_stale && has_variants(bo->beresp) && fetch_defer_copy(f))
        return COUNT_NOT_HELD;
    choose_storage(bo, copy.storage);
    if (f->terms.needs_room && !has_room(bo))
        return COUNT_NO_ROOM;

    f->attempt.is_arriving = copy.is_arriving;
    bo->do_esi = (copy.flags & COPY_HAS_ESI) != 0;
    if (copy.flags & COPY_WAS_RECODED)
        bo->vfc->obj_flags |= OF_CHGCE;
    if (copy.flags & COPY_HAS_NO_DATE)
        http_Unset(bo->beresp, H_Date);
    if (f->terms.handover)
        bo->do_stream = false;
    return NO_REASON;
}

static counter accept_any(VRT_CTX, fetch *f)
{
    struct busyobj *bo = ctx->bo;
    const char *header = copy_header(bo->beresp);
    const bool lacked_headers = request_lacked_headers(bo, f);
    if (!header && http_IsStatus(bo->beresp, 504))
        return COUNT_NOT_HELD;
    if (!header && http_IsStatus(bo->beresp, 403))
        return COUNT_REFUSED;
    if (lacked_headers)
        return COUNT_VARIANT;
    /* Varnish makes the variant's key from bereq, and the site's VCL may read it. */
    request_restore(bo);
    const counter failure = header ? accept_copy(ctx, f, header) : accept_foreign(ctx, f);
    if (failure != NO_REASON)
        return failure;
    return body_attach(bo) ? NO_REASON : COUNT_UNFIT;
}

VCL_BOOL vmod_accept_response(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_BACKEND_RESPONSE, "accept_response"))
        return false;
    fetch *f = fetch_of(ctx);
    if (!f || !f->attempt.offer)
        return false;
    f->attempt.failure = accept_any(ctx, f);
    if (f->attempt.failure != NO_REASON)
        return false;
    miss_outcome outcome = {.is_stale = f->provenance.arrived_stale};
    snprintf(outcome.sibling, sizeof outcome.sibling, "%s", f->attempt.offer->sibling.name);
    miss_tell(ctx->bo, &outcome);
    return true;
}

VCL_BOOL vmod_got_copy(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_BACKEND_RESPONSE, "got_copy"))
        return false;
    const fetch *f = fetch_of(ctx);
    return f && f->attempt.offer && f->attempt.is_copy;
}
