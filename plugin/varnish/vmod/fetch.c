#include "plugin/varnish/vmod/fetch.h"

#include <inttypes.h>
#include <stdlib.h>

#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/purges.h"

enum {
    ADDED_HEADERS = 3,
    SIBLINGS_PER_ANSWER = 2,
    /* After a ban, several siblings in turn may turn out to have lost what they advertise. */
    MAX_ANSWERS = 4,
    MAX_ATTEMPTS = 4,
};

/* How long an unkept object stays for the requests that waited on it, which wake in stages. */
static const vtim_dur linger_s = 0.25;

static const char task_key; /* its address names the task's state */

fetch *fetch_of(VRT_CTX)
{
    const struct vmod_priv *task = VRT_priv_task_get(ctx, &task_key);
    return task ? task->priv : NULL;
}

void fetch_report(fetch *f, lease_report report)
{
    if (f->owes_report && report != REPORT_NOTHING)
        inventory_report(&f->record, report);
    if (f->owes_report)
        feed_wake();
    f->owes_report = false;
}

bool fetch_is_unkept(const fetch *f)
{
    return f->attempt.sibling && f->source.keep == PEERD_KEEP_NO;
}

/*
 * An unkept object is an ordinary one with a short life, so requests coalesce on it and it leaves
 * no hit-for-miss. A negative keep ends it early without changing the TTL that VCL sees.
 */
void fetch_discard_object(struct objcore *oc)
{
    const vtim_real now = VTIM_real();
    if (!may_have_waiters(oc))
        HSH_Kill(oc);
    else
        EXP_Rearm(oc, now, NAN, NAN, now + linger_s - (oc->t_origin + oc->ttl + oc->grace));
}

static void count_selection(counter failure)
{
    feed_count(COUNT_SELECTED);
    if (failure != NO_REASON)
        feed_count(failure);
}

static void end_attempt(VRT_CTX, fetch *f, bool hit)
{
    attempt *a = &f->attempt;
    if (!hit && a->failure == NO_REASON) {
        const bool timed_out = VTIM_mono() - a->asked_at >= 0.9 * a->timeout;
        a->failure = timed_out ? COUNT_TIMEOUT : COUNT_CONNECTION;
        if (timed_out)
            peering_back_off(f->peering, a->sibling->name);
    }
    count_selection(a->failure);
    feed_event(hit ? EVENT_SIBLING_HIT : EVENT_SIBLING_MISS, a->sibling->name);
    a->sibling = NULL;
    VRT_l_bereq_backend(ctx, f->origin);
}

static void report_served(const fetch *f, const struct busyobj *bo)
{
    char text[sizeof "18446744073709551615 " + sizeof(absolute_url)];
    snprintf(text, sizeof text, "%" PRIu64 " %s", ObjGetLen(bo->wrk, bo->fetch_objcore),
             inventory_url(&f->record));
    feed_event(EVENT_SERVED, text);
}

/* At the fetch's end, or at the site's std.rollback(). */
static void end_fetch(VRT_CTX, void *self)
{
    fetch *f = self;
    const bool finished = ctx->bo->fetch_objcore->boc->state == BOS_FINISHED;
    if (f->attempt.sibling && finished)
        report_served(f, ctx->bo);
    if (f->attempt.sibling)
        end_attempt(ctx, f, finished);
    if (f->discard_at_end && finished)
        fetch_discard_object(ctx->bo->fetch_objcore);
    fetch_report(f, REPORT_FAILED);
    inventory_end_fetch(&f->record);
    VRT_Assign_Backend(&f->origin, NULL);
    free(f);
}

/* False if the workspace has no room. */
static bool attach_to_task(VRT_CTX, fetch *f)
{
    static const struct vmod_priv_methods methods = {VMOD_PRIV_METHODS_MAGIC, "peerd fetch",
                                                     end_fetch};
    struct vmod_priv *task = VRT_priv_task(ctx, &task_key);
    if (!task) {
        end_fetch(ctx, f);
        return false;
    }
    task->priv = f;
    task->methods = &methods;
    return true;
}

static fetch *begin_fetch(VRT_CTX, peering *self)
{
    absolute_url url;
    if (ctx->bo->uncacheable || !object_name(ctx->bo->bereq0, ctx->bo->digest, &url))
        return NULL;
    fetch *f = calloc(1, sizeof *f);
    if (!f)
        return NULL;
    if (!inventory_begin_fetch(&f->record, url.text)) {
        free(f);
        return NULL;
    }
    f->peering = self;
    VRT_Assign_Backend(&f->origin, ctx->bo->director_req);
    return attach_to_task(ctx, f) ? f : NULL;
}

/* vcl_miss and the fetch share only the new objcore, so its still unused TTL carries the flag. */
static const float ttl_of_skipped = -1;

VCL_VOID vmod_skip_siblings(VRT_CTX)
{
    if (called_from(ctx, VCL_MET_MISS, "skip_siblings"))
        ctx->req->objcore->ttl = ttl_of_skipped;
}

static bool is_plain_miss(const struct busyobj *bo)
{
    return bo->retries == 0 && bo->fetch_objcore->ttl != ttl_of_skipped && !bo->is_hitmiss &&
           !bo->req && !bo->bereq_body && !http_GetHdr(bo->bereq, H_Authorization, NULL);
}

/* peerd bars the copies that are older than a purge, once it knows of the purge. */
static bool peerd_is_up_to_date(fetch *f)
{
    const vtim_mono deadline = VTIM_mono() + f->peering->settings.lookup_timeout;
    return purges_await_reported(inventory_url(&f->record), deadline);
}

/* False if the answer is the origin. */
static bool ask_peerd(fetch *f)
{
    if (!peerd_is_up_to_date(f))
        return false;
    const peerd_attempt which = f->answers == 0 ? PEERD_FIRST : PEERD_AGAIN;
    const bool answered =
        acquirer_ask(f->peering->acquirer, inventory_url(&f->record), which, &f->source);
    f->answers++;
    f->tried = 0;
    f->owes_report = answered && f->source.count == 0;
    return f->source.count > 0;
}

/* NULL when it is the origin's turn. */
static const peerd_sibling *next_candidate(fetch *f)
{
    if (f->tried == f->source.count || f->tried == SIBLINGS_PER_ANSWER) {
        if (f->answers == MAX_ANSWERS)
            return NULL;
        if (!ask_peerd(f))
            return NULL;
    }
    if (f->attempts >= MAX_ATTEMPTS)
        return NULL;
    f->tried++;
    return &f->source.siblings[f->tried - 1];
}

/* Why this fetch can go to no sibling, or NO_REASON. */
static counter find_obstacle(const struct busyobj *bo)
{
    if (max_retries_of(bo) == 0)
        return COUNT_NO_RETRIES;
    return bo->bereq->nhd + ADDED_HEADERS >= bo->bereq->shd ? COUNT_HEADER_LIMIT : NO_REASON;
}

static void write_sibling_request(struct busyobj *bo)
{
    struct http *request = bo->bereq;
    http_Unset(request, H_If_Modified_Since); /* only the origin can validate our stale copy */
    http_Unset(request, H_If_None_Match);
    http_Unset(request, H_Pragma);
    http_ForceHeader(request, H_Cache_Control, "only-if-cached");
    set_copy_header(request, hash_to_text(bo->digest).text);
}

static bool begin_attempt(VRT_CTX, fetch *f)
{
    for (const peerd_sibling *s = next_candidate(f); s; s = next_candidate(f)) {
        const counter obstacle = find_obstacle(ctx->bo);
        if (obstacle != NO_REASON) {
            count_selection(obstacle);
            return false;
        }
        vtim_dur timeout;
        const counter failure = peering_use(ctx, f->peering, s, &timeout);
        if (failure != NO_REASON) {
            count_selection(failure);
            continue;
        }
        f->attempts++;
        f->attempt = (attempt){
            .sibling = s, .timeout = timeout, .asked_at = VTIM_mono(), .failure = NO_REASON};
        write_sibling_request(ctx->bo);
        return true;
    }
    return false;
}

typedef struct request_id {
    char text[32];
} request_id;

static request_id id_of(const struct busyobj *bo)
{
    request_id id = {""};
    const char *text;
    if (http_GetHdr(bo->bereq, H_X_VARNISH, &text))
        snprintf(id.text, sizeof id.text, "%s", text);
    return id;
}

void fetch_leave_sibling(VRT_CTX, fetch *f)
{
    f->attempt.failure = COUNT_CONNECTION;
    end_attempt(ctx, f, false);
    const request_id id = id_of(ctx->bo);
    HTTP_Clone(ctx->bo->bereq, ctx->bo->bereq0);
    http_ForceHeader(ctx->bo->bereq, H_X_VARNISH, id.text);
}

/*
 * Varnish keeps all of this across a retry. Without the rollback, each rejected response would
 * leave up to http_resp_size in the workspace. NULL if the state is lost.
 */
static fetch *undo_attempt(VRT_CTX, fetch *f)
{
    struct busyobj *bo = ctx->bo;
    const request_id id = id_of(bo);
    *VRT_priv_task_get(ctx, &task_key) = (struct vmod_priv){0};
    VRT_Rollback(ctx, bo->bereq);
    http_ForceHeader(bo->bereq, H_X_VARNISH, id.text);
    bo->retries = 0;
    bo->uncacheable = bo->do_gzip = bo->do_gunzip = false;
    bo->fetch_objcore->flags &= (uint8_t)(~(OC_F_HFM | OC_F_HFP));
    return attach_to_task(ctx, f) ? f : NULL;
}

VCL_BOOL vmod_ask_sibling(VRT_CTX, struct vmod_priv *vcl)
{
    if (!called_from(ctx, VCL_MET_BACKEND_FETCH, "ask_sibling") || !vcl->priv)
        return false;
    fetch *f = fetch_of(ctx);
    bool may_ask = false;
    if (!f) {
        f = begin_fetch(ctx, vcl->priv);
        may_ask = f && is_plain_miss(ctx->bo);
    } else if (f->attempt.sibling) {
        end_attempt(ctx, f, false);
        f = undo_attempt(ctx, f);
        may_ask = f != NULL;
    }
    if (may_ask) {
        if (begin_attempt(ctx, f))
            return true;
    }
    if (f)
        f->provenance = (provenance){.fetch.began = moment_now()};
    return false;
}

VCL_BOOL vmod_asking_sibling(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_TASK_B, "asking_sibling"))
        return false;
    const fetch *f = fetch_of(ctx);
    return f && f->attempt.sibling;
}
