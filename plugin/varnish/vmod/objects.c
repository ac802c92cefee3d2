#include "plugin/varnish/vmod/objects.h"

#include "plugin/varnish/vmod/bans.h"
#include "plugin/varnish/vmod/fetch.h"
#include "plugin/varnish/vmod/message.h"

/* How long an outdated object stays for the requests that came before its purge or ban. */
static const vtim_dur outdated_keep_s = 1;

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

/*
 * Varnish applies no purge or ban to a fetch under way. It judges freshness at a request's arrival,
 * so the requests that came before `time` still share this object, and no later one gets it.
 */
static void outdate(struct worker *wrk, struct objcore *oc, vtim_mono time)
{
    const vtim_real expiry = fmin(real_of(time), oc->t_origin + oc->ttl);
    oc->t_origin = fmin(oc->t_origin, expiry - 0.001); /* lookups skip a TTL of 0 */
    oc->ttl = (float)(expiry - oc->t_origin);
    oc->grace = 0;
    oc->keep = (float)(VTIM_real() - expiry + outdated_keep_s);
    ObjSetFlag(wrk, oc, OF_IMSCAND, 0);
}

static lease_report report_for(const struct busyobj *bo, bool shareable)
{
    if (http_GetStatus(bo->beresp) >= 500)
        return REPORT_FAILED;
    return shareable ? REPORT_NOTHING : REPORT_UNCACHEABLE;
}

static vtim_mono add_to_inventory(const struct busyobj *bo, inventory_fetch *record, bool shareable,
                                  provenance source)
{
    source.accepts_ranges = http_HdrIs(bo->beresp, H_Accept_Ranges, "bytes");
    return inventory_add(record, bo->fetch_objcore, shareable, source);
}

static void add_fetched(struct worker *wrk, const struct busyobj *bo, fetch *f)
{
    struct objcore *oc = bo->fetch_objcore;
    const counter reason = why_unshareable(wrk, bo);
    const bool unkept = fetch_is_unkept(f);
    const vtim_mono banned_at = bans_find_match(bo, f->bans_tested_at, f->provenance.bans);
    if (banned_at > 0)
        outdate(wrk, oc, banned_at);
    const bool shareable = reason == NO_REASON && !unkept && banned_at == 0;
    const vtim_mono purged_at = add_to_inventory(bo, &f->record, shareable, f->provenance);
    if (purged_at > 0)
        outdate(wrk, oc, purged_at);

    const bool outdated = banned_at > 0 || purged_at > 0;
    const bool is_fresh = oc->t_origin + oc->ttl > VTIM_real();
    fetch_report(f, outdated ? REPORT_FAILED : report_for(bo, shareable && is_fresh));
    if (!unkept)
        count_object(reason);
    else if (bo->do_stream)
        f->discard_at_end = true;
    else
        fetch_discard_object(oc);
}

/* For an object that was fetched without peerd.ask_sibling(), by another VCL for instance. */
static void add_unannounced(struct worker *wrk, const struct busyobj *bo)
{
    absolute_url url;
    if (!url_of(bo->bereq0, &url)) {
        count_object(COUNT_URL);
        return;
    }
    const counter reason = why_unshareable(wrk, bo);
    count_object(reason);
    inventory_fetch record;
    if (!inventory_begin_fetch(&record, url.text))
        return;
    add_to_inventory(bo, &record, reason == NO_REASON,
                     (provenance){.fetched_at = mono_of(bo->t_first)});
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
    else if (inventory_update(oc, event == OEV_EXPIRE))
        feed_wake();
}

void objects_subscribe(void)
{
    subscription = ObjSubscribeEvents(on_event, NULL, OEV_INSERT | OEV_TTLCHG | OEV_EXPIRE);
}

void objects_unsubscribe(void)
{
    ObjUnsubscribeEvents(&subscription);
}
