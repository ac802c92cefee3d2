#include "plugin/varnish/vmod/fetch.h"

#include <inttypes.h>
#include <stdlib.h>

#include "digest/util/moment.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/purges.h"
#include "plugin/varnish/vmod/request.h"

enum {
    ADDED_HEADERS = 7,
    /* After a ban, several siblings in turn may turn out to have lost what they advertise. */
    MAX_ANSWERS = 4,
    MAX_STALE_ANSWERS = 2,
    MAX_ATTEMPTS = 4,
    MAX_REPEATS = 3, /* of an attempt, with more headers */
};

/* How long an unkept object stays for the requests that waited on it, which wake in stages. */
static const vtim_dur linger_s = 0.25;
static const vtim_dur default_budget_s = 5;
/* What a sibling has, however long the wait for its fetch was. */
static const vtim_dur least_time_s = 0.25;

static const char task_key; /* its address names the task's state */

fetch *fetch_of(VRT_CTX)
{
    const struct vmod_priv *task = VRT_priv_task_get(ctx, &task_key);
    return task ? task->priv : NULL;
}

vtim_dur fetch_budget(const fetch *f)
{
    return f->peering->settings.collapse > 0 ? f->peering->settings.collapse : default_budget_s;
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
    return f->attempt.offer && f->answer.keep == PEERD_KEEP_NO;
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

static void count_selection(fetch *f, counter failure)
{
    if (failure != NO_REASON)
        f->reason = reason_word(failure);
    if (f->terms.handover && failure != COUNT_NO_ROOM)
        return;
    feed_count(COUNT_SELECTED);
    if (failure != NO_REASON)
        feed_unshared(failure, inventory_url(&f->record));
}

/* A sibling that had only what a long wait left over is not held to account. */
static event_kind judge_sibling(const fetch *f)
{
    const attempt *a = &f->attempt;
    const bool had_time = VTIM_mono() - a->asked_at >= 0.9 * fmin(a->timeout, fetch_budget(f));
    if (!had_time || (a->failure != COUNT_TIMEOUT && a->failure != COUNT_SLOW))
        return EVENT_SIBLING_MISS;
    peering_back_off(f->peering, a->offer->sibling.name);
    return a->failure == COUNT_SLOW ? EVENT_SIBLING_SLOW : EVENT_SIBLING_UNREACHABLE;
}

/* A stale copy has yet to be refreshed, and one from a drain was asked for by no client. */
static bool saves_origin_fetch(const fetch *f)
{
    return !f->provenance.arrived_stale && !f->terms.handover;
}

static void report_attempt(fetch *f, bool delivered)
{
    attempt *a = &f->attempt;
    const char *name = a->offer->sibling.name;
    if (delivered) {
        count_selection(f, NO_REASON);
        if (saves_origin_fetch(f))
            feed_event(EVENT_SIBLING_HIT, name);
        if (a->failure == COUNT_SLOW) /* the origin could not have taken over */
            feed_event(judge_sibling(f), name);
        return;
    }
    if (a->failure == NO_REASON) {
        const bool timed_out = VTIM_mono() >= fmin(a->asked_at + 0.9 * a->timeout, f->deadline);
        a->failure = timed_out ? COUNT_TIMEOUT : COUNT_CONNECTION;
    }
    count_selection(f, a->failure);
    feed_event(judge_sibling(f), name);
}

static void end_attempt(VRT_CTX, fetch *f, bool delivered)
{
    f->attempt.needs_headers &= f->repeats < MAX_REPEATS;
    if (!f->attempt.needs_headers && !f->attempt.is_deferred)
        report_attempt(f, delivered);
    f->attempt.offer = NULL;
    VRT_l_bereq_backend(ctx, f->origin);
    ctx->bo->connect_timeout = f->connect_timeout;
    ctx->bo->first_byte_timeout = f->first_byte_timeout;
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
    if (f->attempt.offer && finished && saves_origin_fetch(f))
        report_served(f, ctx->bo);
    if (f->attempt.offer)
        end_attempt(ctx, f, finished);
    if (f->discard_at_end && finished)
        fetch_discard_object(ctx->bo->fetch_objcore);
    fetch_report(f, f->origin_state >= ORIGIN_SENT_ERROR ? REPORT_ORIGIN_FAILED : REPORT_FAILED);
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

static fetch *begin_fetch(VRT_CTX, peering *self, miss_terms terms)
{
    const struct busyobj *bo = ctx->bo;
    absolute_url name;
    if (!object_name(bo->bereq0, bo->digest, &name))
        return NULL;
    fetch *f = malloc(sizeof *f);
    if (!f)
        return NULL;
    *f = (fetch){.peering = self,
                 .terms = terms,
                 .connect_timeout = bo->connect_timeout,
                 .first_byte_timeout = bo->first_byte_timeout,
                 .began = VTIM_mono()};
    f->deadline = f->began + fetch_budget(f);
    if (terms.handover)
        f->answer = *terms.handover;
    if (!inventory_begin_fetch(&f->record, name.text)) {
        free(f);
        return NULL;
    }
    VRT_Assign_Backend(&f->origin, bo->director_req);
    return attach_to_task(ctx, f) ? f : NULL;
}

/* Why the fetch is the site's own from the start, or NULL. */
static const char *find_exemption(const struct busyobj *bo, const fetch *f)
{
    if (f->terms.skips_siblings)
        return "skipped";
    if (bo->req || bo->bereq_body)
        return "request_body";
    return bo->retries > 0 ? "retry" : NULL;
}

static unsigned choose_flags(const struct busyobj *bo, const fetch *f)
{
    /* The requests for a hit-for-miss do not wait for each other on one Varnish either. */
    const bool may_wait = !bo->is_hitmiss && VTIM_mono() - f->began < fetch_budget(f) / 4;
    const bool takes_stale = f->terms.takes_stale && f->stale_answers < MAX_STALE_ANSWERS;
    return (may_wait ? 0U : PEERD_NO_WAIT) | (takes_stale ? PEERD_TAKE_STALE : 0U) |
           (bo->stale_oc && !bo->is_hitmiss ? PEERD_HAVE_STALE : 0U);
}

/* False if the answer has no offer. */
static bool ask_peerd(const struct busyobj *bo, fetch *f, unsigned flags)
{
    const bool is_first = f->answers++ == 0 || (flags & PEERD_ORIGIN_FAILED);
    const peerd_question question = {.url = inventory_url(&f->record),
                                     .attempt = is_first ? PEERD_FIRST : PEERD_AGAIN,
                                     .flags = flags};
    peerd_answer *answer = &f->answer;
    f->tried = answer->count = 0;
    f->newest.offer = NULL;
    f->newest.is_final = false;
    /* peerd bars the copies that are older than a purge, once it knows of the purge. */
    const vtim_mono patience = VTIM_mono() + f->peering->settings.lookup_timeout;
    if (!purges_await_reported(question.url, patience) ||
        !acquirer_ask(f->peering->acquirer, &question, answer)) {
        f->reason = "no_answer";
        return false;
    }
    if (!f->reason)
        f->reason = answer->verdict == PEERD_BUSY ? "busy" : "no_copy";
    f->owes_report = answer->verdict == PEERD_ORIGIN && !(flags & PEERD_ORIGIN_FAILED);
    f->stale_answers += answer->verdict == PEERD_STALE;
    if (bo->stale_oc && answer->keep == PEERD_KEEP_NO) /* the copy replaces that one */
        answer->keep = PEERD_KEEP_YES;
    const vtim_mono now = VTIM_mono();
    if (answer->left_ms > 0)
        f->deadline = fmin(f->deadline, now + 1e-3 * answer->left_ms);
    f->deadline = fmax(f->deadline, now + least_time_s);
    return answer->count > 0;
}

static bool has_untried_offer(const fetch *f)
{
    return f->tried < f->answer.count && f->attempts < MAX_ATTEMPTS;
}

bool fetch_defer_copy(fetch *f)
{
    if (f->newest.is_final)
        return false;
    if (!f->newest.offer || f->provenance.fetch.began > f->newest.fetched_at) {
        f->newest.offer = f->attempt.offer;
        f->newest.fetched_at = f->provenance.fetch.began;
    }
    f->attempt.is_deferred = has_untried_offer(f) || f->newest.offer != f->attempt.offer;
    return f->attempt.is_deferred;
}

/* NULL when it is the origin's turn. */
static const peerd_offer *next_offer(const struct busyobj *bo, fetch *f)
{
    if (f->attempt.needs_headers) {
        f->attempt.needs_headers = false;
        f->repeats++;
        f->attempts--;
        return f->last_offer;
    }
    if (!has_untried_offer(f) && f->newest.offer && !f->newest.is_final) {
        f->newest.is_final = true;
        f->attempts--;
        return f->newest.offer;
    }
    if (!has_untried_offer(f)) {
        if (f->terms.handover || f->last_resort != LAST_RESORT_UNUSED ||
            f->answers == MAX_ANSWERS || VTIM_mono() >= f->deadline ||
            !ask_peerd(bo, f, choose_flags(bo, f)))
            return NULL;
    }
    if (f->attempts >= MAX_ATTEMPTS || VTIM_mono() >= f->deadline)
        return NULL;
    return &f->answer.offers[f->tried++];
}

/* Why this fetch can go to no sibling, or NO_REASON. */
static counter find_obstacle(const struct busyobj *bo)
{
    if (max_retries_of(bo) == 0)
        return COUNT_NO_RETRIES;
    return bo->bereq0->nhd + ADDED_HEADERS >= bo->bereq->shd ? COUNT_HEADER_LIMIT : NO_REASON;
}

static bool is_usable(const peerd_answer *answer, const peerd_offer *offer)
{
    return answer->verdict != PEERD_STALE || offer->proxy == PEERD_VARNISH;
}

static bool begin_attempt(VRT_CTX, fetch *f)
{
    struct busyobj *bo = ctx->bo;
    for (const peerd_offer *offer = next_offer(bo, f); offer; offer = next_offer(bo, f)) {
        if (!is_usable(&f->answer, offer))
            continue;
        const counter obstacle = find_obstacle(bo);
        if (obstacle != NO_REASON) {
            count_selection(f, obstacle);
            return false;
        }
        vtim_dur timeout;
        const counter failure = peering_use(ctx, f->peering, &offer->sibling, &timeout);
        if (failure != NO_REASON) {
            count_selection(f, failure);
            continue;
        }
        f->attempts++;
        f->last_offer = offer;
        f->attempt = (attempt){
            .offer = offer, .timeout = timeout, .asked_at = VTIM_mono(), .failure = NO_REASON};
        bo->connect_timeout = bo->first_byte_timeout =
            fmin(timeout, fmax(f->deadline - f->attempt.asked_at, 0.01));
        request_write(bo, f);
        return true;
    }
    return false;
}

void fetch_leave_sibling(VRT_CTX, fetch *f)
{
    end_attempt(ctx, f, false);
    request_restore(ctx->bo);
}

/*
 * Varnish keeps all of this across a retry. Without the rollback, each rejected response would
 * leave up to http_resp_size in the workspace. NULL if the state is lost.
 */
static fetch *start_over(VRT_CTX, fetch *f)
{
    struct busyobj *bo = ctx->bo;
    *VRT_priv_task_get(ctx, &task_key) = (struct vmod_priv){0};
    request_roll_back(ctx);
    bo->retries = 0;
    bo->uncacheable = bo->do_gzip = bo->do_gunzip = false;
    bo->fetch_objcore->flags &= (uint8_t)(~(OC_F_HFM | OC_F_HFP));
    return attach_to_task(ctx, f) ? f : NULL;
}

static void turn_to_origin(VRT_CTX, fetch *f)
{
    f->provenance = (provenance){.fetch = {.began = moment_now()}, .vcl_id = f->peering->vcl_id};
    if (ctx->bo->retries == 0)
        miss_tell(ctx->bo, &(miss_outcome){.reason = f->reason ? f->reason : "no_copy"});
}

VCL_BOOL vmod_ask_sibling(VRT_CTX, struct vmod_priv *vcl)
{
    if (!called_from(ctx, VCL_MET_BACKEND_FETCH, "ask_sibling") || !vcl->priv)
        return false;
    fetch *f = fetch_of(ctx);
    if (!f && ctx->bo->uncacheable)
        return false;
    const miss_terms terms = f ? f->terms : miss_terms_of(ctx->bo);
    bool may_ask = true;
    if (!f) {
        f = begin_fetch(ctx, vcl->priv, terms);
        if (f)
            f->reason = find_exemption(ctx->bo, f);
        may_ask = f && !f->reason;
    } else if (f->attempt.offer) {
        end_attempt(ctx, f, false);
        f = start_over(ctx, f);
    } else if (f->last_resort == LAST_RESORT_OFFERED) {
        f->last_resort = LAST_RESORT_USED;
        f = start_over(ctx, f);
    } else {
        may_ask = false;
    }
    if (f && may_ask && begin_attempt(ctx, f))
        return true;
    if (f)
        turn_to_origin(ctx, f);
    else
        miss_tell(ctx->bo, &(miss_outcome){.reason = "url"});
    if (terms.handover)
        VRT_handling(ctx, VCL_RET_ABANDON);
    return false;
}

/* The client has been given the object that this fetch is to refresh. */
static bool refreshes_stale_copy(const struct busyobj *bo)
{
    provenance source;
    return bo->is_bgfetch && bo->stale_oc && inventory_may_share(bo->stale_oc, &source) &&
           source.arrived_stale;
}

/* Every VCL calls this first in vcl_backend_response and vcl_backend_error. */
VCL_BOOL vmod_asking_sibling(VRT_CTX)
{
    fetch *f = called_from(ctx, VCL_MET_TASK_B, "asking_sibling") ? fetch_of(ctx) : NULL;
    if (!f || f->attempt.offer)
        return f != NULL;
    const bool had_failed = f->origin_state >= ORIGIN_SENT_ERROR;
    if (ctx->method == VCL_MET_BACKEND_ERROR)
        f->origin_state = ORIGIN_FAILED;
    else if (ctx->method == VCL_MET_BACKEND_RESPONSE)
        f->origin_state =
            http_GetStatus(ctx->bo->beresp) >= 500 ? ORIGIN_SENT_ERROR : ORIGIN_RESPONDED;
    if (!had_failed && f->origin_state >= ORIGIN_SENT_ERROR && refreshes_stale_copy(ctx->bo))
        feed_event(EVENT_ERROR_PREVENTED, inventory_url(&f->record));
    return false;
}

/* Digests lag, and an error is worse than the cost of asking every sibling. */
VCL_BOOL vmod_finds_last_resort(VRT_CTX)
{
    const unsigned methods = VCL_MET_BACKEND_RESPONSE | VCL_MET_BACKEND_ERROR;
    fetch *f = called_from(ctx, methods, "finds_last_resort") ? fetch_of(ctx) : NULL;
    const struct busyobj *bo = ctx->bo;
    if (!f || f->origin_state < ORIGIN_SENT_ERROR || !f->terms.takes_stale || f->answers == 0 ||
        f->attempts > 0 || f->last_resort != LAST_RESORT_UNUSED || bo->stale_oc ||
        bo->retries > 0 || find_obstacle(bo) != NO_REASON)
        return false;
    const bool owes_report = f->owes_report;
    f->deadline = VTIM_mono() + fetch_budget(f);
    const bool has_offer = ask_peerd(bo, f, PEERD_TAKE_STALE | PEERD_ORIGIN_FAILED) &&
                           is_usable(&f->answer, &f->answer.offers[0]);
    f->owes_report = owes_report;
    if (has_offer) {
        fetch_report(f, REPORT_ORIGIN_FAILED);
        f->last_resort = LAST_RESORT_OFFERED;
    }
    return has_offer;
}
