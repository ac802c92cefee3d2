#include "plugin/varnish/vmod/objects.h"

#include "plugin/varnish/vmod/fetch.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/purges.h"
#include "plugin/varnish/vmod/stored.h"

/* The longest that a hit waits for another thread to finish inserting its object. */
static const vtim_dur insertion_s = 1;

static uintptr_t subscription;

/* NO_REASON if it is public by its own headers, whatever the site chose to cache. */
static counter why_not_public(struct worker *wrk, const struct busyobj *bo)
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
    return ObjHasAttr(wrk, bo->fetch_objcore, OA_ESIDATA) ? COUNT_ESI : NO_REASON;
}

/* With its last slash. */
static slice directory_of(const struct http *request)
{
    slice url = slice_of(request->hd[HTTP_HDR_URL].b);
    slice path = slice_until(&url, '?');
    while (path.len > 0 && path.at[path.len - 1] != '/')
        path.len--;
    return path;
}

/*
 * Varnish resolves a relative include against the URL that it sent to the origin. A sibling, which
 * parses the page again, knows only the one from before vcl_backend_fetch.
 */
static bool may_include_other_urls(struct worker *wrk, const struct busyobj *bo)
{
    const slice sent = directory_of(bo->bereq);
    const slice asked = directory_of(bo->bereq0);
    if (!ObjHasAttr(wrk, bo->fetch_objcore, OA_ESIDATA) ||
        (sent.len == asked.len && memcmp(sent.at, asked.at, sent.len) == 0))
        return false;
    ssize_t len;
    const void *includes = ObjGetAttr(wrk, bo->fetch_objcore, OA_ESIDATA, &len);
    return memmem(includes, (size_t)len, sent.at, sent.len) != NULL;
}

/*
 * NO_REASON if a Varnish with the same VCL may have the object. Notes in `source` whether any proxy
 * may. `f` is NULL if the VCL is not peered.
 */
static counter why_unshareable(struct worker *wrk, const struct busyobj *bo, const fetch *f,
                               provenance *source)
{
    const counter reason = why_not_public(wrk, bo);
    source->is_public = reason == NO_REASON;
    source->accepts_ranges = http_HdrIs(bo->beresp, H_Accept_Ranges, "bytes");
    if (!f)
        return reason;
    /* What vcl_backend_error made says only that this node could not reach the origin. */
    if (!f->attempt.offer && f->origin_state == ORIGIN_FAILED)
        return COUNT_STATUS;
    return may_include_other_urls(wrk, bo) ? COUNT_ESI : NO_REASON;
}

static lease_report report_for(const fetch *f, bool is_fresh_and_shared)
{
    if (is_fresh_and_shared)
        return REPORT_NOTHING;
    return f->origin_state >= ORIGIN_SENT_ERROR ? REPORT_ORIGIN_FAILED : REPORT_UNCACHEABLE;
}

static void count_object(counter reason, const char *name)
{
    feed_count(COUNT_CACHED);
    if (reason != NO_REASON)
        feed_unshared(reason, name);
}

static void add_fetched(struct worker *wrk, const struct busyobj *bo, fetch *f)
{
    struct objcore *oc = bo->fetch_objcore;
    const counter reason = why_unshareable(wrk, bo, f, &f->provenance);
    const bool unkept = fetch_is_unkept(f);
    const bool shareable = reason == NO_REASON && !unkept;
    const bool is_current = purges_admit(bo, &f->record, shareable, f->provenance);
    const bool is_fresh = stored_fresh_until(oc) > VTIM_real();
    fetch_report(f, is_current ? report_for(f, shareable && is_fresh) : REPORT_FAILED);
    if (!unkept)
        count_object(reason, inventory_url(&f->record));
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
    provenance source = {.fetch.began = moment_of_monotonic_s(mono_of(bo->t_first))};
    const counter reason = has_name ? why_unshareable(wrk, bo, NULL, &source) : COUNT_URL;
    count_object(reason, has_name ? name.text : bo->bereq0->hd[HTTP_HDR_URL].b);
    inventory_fetch record;
    if (!inventory_begin_fetch(&record, name.text))
        return;
    purges_admit(bo, &record, reason == NO_REASON, source);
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
        fetch_report(f, report_for(f, false));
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

ON_EVERY_HIT bool objects_was_purged(const struct req *req)
{
    struct objcore *oc = req->objcore;
    await_insertion(oc);
    const bool is_late = stored_fresh_until(oc) + oc->grace < req->t_req;
    if (!is_late && !purges_may_be_unknown(oc))
        return false;
    standing state;
    if (inventory_find(oc, &state))
        return is_late && state == COPY_PURGED;
    return purges_may_be_unknown(oc) && !adopt(req);
}

void objects_subscribe(void)
{
    subscription = ObjSubscribeEvents(on_event, NULL, OEV_INSERT | OEV_TTLCHG | OEV_EXPIRE);
}

void objects_unsubscribe(void)
{
    ObjUnsubscribeEvents(&subscription);
}
