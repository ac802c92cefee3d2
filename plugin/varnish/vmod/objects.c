#include "plugin/varnish/vmod/objects.h"

#include "plugin/varnish/vmod/fetch.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/purges.h"
#include "plugin/varnish/vmod/stored.h"

/* The longest that a hit waits for another thread to finish inserting its object. */
static const vtim_dur insertion_s = 1;

static uintptr_t subscription;

/* NO_REASON if siblings may have the object. */
static counter why_unshareable(struct worker *wrk, const struct busyobj *bo)
{
    const freshness headers = freshness_of(bo->beresp);
    if (!http_IsStatus(bo->beresp, 200))
        return COUNT_STATUS;
    if (headers.sets_cookie)
        return COUNT_SET_COOKIE;
    if (!freshness_is_shareable(&headers))
        return COUNT_PRIVATE;
    if (http_GetHdr(bo->bereq0, H_Authorization, NULL))
        return COUNT_AUTHORIZATION;
    if (bo->do_esi || ObjHasAttr(wrk, bo->fetch_objcore, OA_ESIDATA))
        return COUNT_ESI;
    return NO_REASON;
}

static void count_object(counter reason)
{
    feed_count(COUNT_CACHED);
    if (reason != NO_REASON)
        feed_count(reason);
}

static lease_report report_for(const struct busyobj *bo, bool shareable)
{
    if (http_GetStatus(bo->beresp) >= 500)
        return REPORT_FAILED;
    return shareable ? REPORT_NOTHING : REPORT_UNCACHEABLE;
}

static bool admit(const struct busyobj *bo, const inventory_fetch *record, bool shareable,
                  provenance source)
{
    source.accepts_ranges = http_HdrIs(bo->beresp, H_Accept_Ranges, "bytes");
    return purges_admit(bo, record, shareable, source);
}

static void add_fetched(struct worker *wrk, const struct busyobj *bo, fetch *f)
{
    struct objcore *oc = bo->fetch_objcore;
    const counter reason = why_unshareable(wrk, bo);
    const bool unkept = fetch_is_unkept(f);
    const bool shareable = reason == NO_REASON && !unkept;
    const bool is_current = admit(bo, &f->record, shareable, f->provenance);
    const bool is_fresh = stored_fresh_until(oc) > VTIM_real();
    fetch_report(f, is_current ? report_for(bo, shareable && is_fresh) : REPORT_FAILED);
    if (!unkept)
        count_object(reason);
    else if (bo->do_stream)
        f->discard_at_end = true;
    else
        fetch_discard_object(oc);
}

/* False if it has no name in the mesh. It then gets one by which other purges can find it. */
static bool name_locally(const struct http *request, const uint8_t digest[DIGEST_LEN],
                         absolute_url *name)
{
    if (object_name(request, digest, name))
        return true;
    const char *path = request->hd[HTTP_HDR_URL].b;
    snprintf(name->text, sizeof name->text, "/%.4096s#%.32s", path + (path[0] == '/'),
             hash_to_text(digest).text);
    return false;
}

/* For an object that was fetched without peerd.ask_sibling(), by another VCL for instance. */
static void add_unannounced(struct worker *wrk, const struct busyobj *bo)
{
    absolute_url name;
    const bool has_name = name_locally(bo->bereq0, bo->digest, &name);
    const counter reason = has_name ? why_unshareable(wrk, bo) : COUNT_URL;
    count_object(reason);
    inventory_fetch record;
    if (!inventory_begin_fetch(&record, name.text))
        return;
    admit(bo, &record, reason == NO_REASON,
          (provenance){.fetch.began = moment_of_monotonic_s(mono_of(bo->t_first))});
    inventory_end_fetch(&record);
}

/* The event comes on the fetch's thread, where the request is still at hand. */
static void on_insert(struct worker *wrk, const struct objcore *oc)
{
    struct busyobj *bo = THR_GetBusyobj();
    if (!bo || bo->wrk != wrk || bo->fetch_objcore != oc)
        return;
    const struct vrt_ctx ctx = {.magic = VRT_CTX_MAGIC, .bo = bo, .ws = bo->ws};
    fetch *f = fetch_of(&ctx);
    if (f && bo->uncacheable)
        fetch_report(f, report_for(bo, false));
    else if (f)
        add_fetched(wrk, bo, f);
    else if (!bo->uncacheable)
        add_unannounced(wrk, bo);
}

static void on_event(struct worker *wrk, void *unused, struct objcore *oc, unsigned event)
{
    (void)unused;
    if (event == OEV_INSERT)
        on_insert(wrk, oc);
    else
        inventory_update(oc, event == OEV_EXPIRE);
}

/* Lookups can find an object just before its OEV_INSERT, in which it is tested against purges. */
static void await_insertion(const volatile struct objcore *oc)
{
    if (!(oc->exp_flags & OC_EF_NEW))
        return;
    const vtim_mono deadline = VTIM_mono() + insertion_s;
    while ((oc->exp_flags & OC_EF_NEW) && VTIM_mono() < deadline)
        VTIM_sleep(50e-6);
}

static bool adopt(const struct req *req)
{
    absolute_url name;
    name_locally(req->http, req->digest, &name);
    return purges_adopt(req->objcore, name.text);
}

VCL_BOOL vmod_was_purged(VRT_CTX, struct vmod_priv *vcl)
{
    if (!called_from(ctx, VCL_MET_HIT, "was_purged") || !vcl->priv)
        return false;
    struct objcore *oc = ctx->req->objcore;
    await_insertion(oc);
    const bool is_late = stored_fresh_until(oc) + oc->grace < ctx->req->t_req;
    if (!is_late && !purges_may_be_unknown(oc))
        return false;
    standing state;
    if (inventory_find(oc, &state))
        return is_late && state == COPY_PURGED;
    return purges_may_be_unknown(oc) && !adopt(ctx->req);
}

void objects_subscribe(void)
{
    subscription = ObjSubscribeEvents(on_event, NULL, OEV_INSERT | OEV_TTLCHG | OEV_EXPIRE);
}

void objects_unsubscribe(void)
{
    ObjUnsubscribeEvents(&subscription);
}
