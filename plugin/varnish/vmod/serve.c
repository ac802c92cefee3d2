/* The client side: what clients ask for, and what siblings are given. */
#include <stdio.h>

#include "plugin/varnish/vmod/feed.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/peering.h"

VCL_BOOL vmod_from_sibling(VRT_CTX, struct vmod_priv *vcl)
{
    if (!called_from(ctx, VCL_MET_TASK_C, "from_sibling"))
        return false;
    const peering *self = vcl->priv;
    return self && strcmp(VRT_r_local_socket(ctx), self->listener) == 0;
}

VCL_BOOL vmod_wants_copy(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_TASK_C, "wants_copy"))
        return false;
    return copy_header(ctx->req->http0) != NULL;
}

VCL_BOOL vmod_may_share(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_HIT, "may_share"))
        return false;
    const struct objcore *oc = ctx->req->objcore;
    const char *their_hash = copy_header(ctx->req->http0);
    return oc->t_origin + oc->ttl > ctx->now && inventory_has(oc) &&
           (!their_hash || strcmp(their_hash, hash_to_text(ctx->req->digest).text) == 0);
}

/* By the response's own headers, which the site's VCL may have overruled for itself. */
static vtim_dur stated_time_left(const struct http *response, vtim_dur age, vtim_real now)
{
    const cache_control control = freshness_of(response).control;
    const int64_t lifetime_s = cache_control_lifetime_s(&control);
    if (lifetime_s != HTTP_ABSENT)
        return (vtim_dur)lifetime_s - age;
    const char *text;
    return http_GetHdr(response, H_Expires, &text) ? VTIM_parse(text) - now : INFINITY;
}

VCL_BOOL vmod_share(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_DELIVER, "share"))
        return false;
    struct http *response = ctx->http_resp;
    const struct objcore *oc = ctx->req->objcore;
    const vtim_dur age = fmax(0, ctx->now - oc->t_origin);

    /* The sibling's clients are to see no trace of this hop. */
    take_last_header(response, H_Via);
    take_last_header(response, H_X_VARNISH);
    /* Varnish rounds down, which would give the object up to a second more with each hop. */
    http_Unset(response, H_Age);
    http_PrintfHeader(response, "Age: %.0f", ceil(age));
    if (copy_header(ctx->req->http0)) {
        char timers[4 * 48];
        snprintf(timers, sizeof timers, "%.0f %.0f %.0f %.0f", ceil(1e3 * age), 1e3 * oc->ttl,
                 1e3 * oc->grace, 1e3 * oc->keep);
        set_copy_header(response, timers);
        return true;
    }
    const vtim_dur left = floor(fmin(oc->ttl - age, stated_time_left(response, age, ctx->now)));
    http_Unset(response, H_SECONDS_LEFT);
    http_PrintfHeader(response, "X-Accel-Expires: %.0f", left);
    /* That is how nginx asks for an https URL, and ours are all http. */
    return left > 0 && !http_HdrIs(ctx->req->http0, "\022X-Forwarded-Proto:", "https");
}

VCL_VOID vmod_note_request(VRT_CTX)
{
    absolute_url url;
    if (called_from(ctx, VCL_MET_HIT | VCL_MET_MISS, "note_request") && url_of(ctx->http_req, &url))
        feed_event(ctx->method == VCL_MET_HIT ? EVENT_HIT : EVENT_MISS, url.text);
}

VCL_VOID vmod_note_purge(VRT_CTX)
{
    absolute_url url;
    if (called_from(ctx, VCL_MET_TASK_C, "note_purge") && url_of(ctx->http_req, &url))
        inventory_purge(url.text);
}
