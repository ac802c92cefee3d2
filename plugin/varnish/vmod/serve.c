/* The client side: what clients ask for, and what siblings are given. */
#include <inttypes.h>

#include "plugin/varnish/vmod/control.h"
#include "plugin/varnish/vmod/feed.h"
#include "plugin/varnish/vmod/inventory.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/peering.h"

VCL_BOOL vmod_from_sibling(VRT_CTX, struct vmod_priv *vcl)
{
    if (!called_from(ctx, VCL_MET_TASK_C, "from_sibling"))
        return false;
    const peering *self = vcl->priv;
    return self && strcmp(VRT_r_local_socket(ctx), self->settings.listener) == 0;
}

VCL_BOOL vmod_is_sibling(VRT_CTX, VCL_IP address)
{
    (void)ctx;
    socklen_t len;
    const struct sockaddr *source = address ? VSA_Get_Sockaddr(address, &len) : NULL;
    if (!source)
        return false;
    const ip_address ip = ip_from_socket(source);
    return control_admits(&ip);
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
    struct objcore *oc = ctx->req->objcore;
    provenance source;
    const char *their_hash = copy_header(ctx->req->http0);
    return oc->t_origin + oc->ttl > ctx->now && inventory_may_share(oc, &source) &&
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

static void describe_copy(const struct objcore *oc, vtim_dur age, const provenance *source,
                          struct http *response)
{
    char text[8 * 48];
    snprintf(text, sizeof text, "%.0f %.0f %.0f %.0f %.3f %d 0 0", ceil(1e3 * age), 1e3 * oc->ttl,
             1e3 * oc->grace, 1e3 * oc->keep, (double)(moment_now() - source->fetch.began) / 1e3,
             oc->boc != NULL);
    set_copy_header(response, text);
}

VCL_BOOL vmod_share(VRT_CTX)
{
    if (!called_from(ctx, VCL_MET_DELIVER, "share"))
        return false;
    struct http *response = ctx->http_resp;
    struct objcore *oc = ctx->req->objcore;
    const vtim_dur age = fmax(0, ctx->now - oc->t_origin);
    provenance source;
    if (!inventory_may_share(oc, &source))
        return false;

    /* The sibling's clients are to see no trace of this hop. */
    remove_last_via(response);
    take_last_header(response, H_X_VARNISH);
    if (!source.accepts_ranges)
        http_Unset(response, H_Accept_Ranges);
    /* Varnish rounds down, which would give the object up to a second more with each hop. */
    http_Unset(response, H_Age);
    http_PrintfHeader(response, "Age: %.0f", ceil(age));
    if (copy_header(ctx->req->http0)) {
        describe_copy(oc, age, &source, response);
        return true;
    }
    const vtim_dur left = floor(fmin(oc->ttl - age, stated_time_left(response, age, ctx->now)));
    http_Unset(response, H_SECONDS_LEFT);
    http_PrintfHeader(response, "X-Accel-Expires: %.0f", left);
    /* That is how nginx asks for an https URL, and ours are all http. */
    return left > 0 && !http_HdrIs(ctx->req->http0, HEADER("\022X-Forwarded-Proto:"), "https");
}

VCL_VOID vmod_note_request(VRT_CTX)
{
    absolute_url url;
    if (!called_from(ctx, VCL_MET_HIT | VCL_MET_MISS, "note_request"))
        return;
    if (object_name(ctx->http_req, ctx->req->digest, &url))
        feed_event(ctx->method == VCL_MET_HIT ? EVENT_HIT : EVENT_MISS, url.text);
}
