#include "plugin/varnish/vmod/relay.h"

#include <stdlib.h>

#include "digest/purge/tags.h"
#include "plugin/varnish/vmod/message.h"
#include "plugin/varnish/vmod/outbox.h"
#include "plugin/varnish/vmod/purges.h"
#include "plugin/varnish/vmod/stored.h"

/* It is applied here too, since Varnish's own purges miss the fetches that are under way. */
static void relay(cd_purge purge)
{
    purge.moment = moment_now();
    purges_remember(&purge);
    purges_apply(&purge);
    outbox_add(&purge);
}

static int32_t whole_seconds(vtim_dur duration)
{
    return duration >= 0 ? (int32_t)fmin(duration, INT32_MAX) : -1;
}

/* A sibling may have the URL under another hash, or the hash under another URL. */
void relay_request(VRT_CTX, vtim_dur ttl, vtim_dur grace, vtim_dur keep)
{
    absolute_url name;
    if (!object_name(ctx->http_req, ctx->req->digest, &name))
        return;
    cd_purge purge = {.kind = CD_PURGE_URL, .text = slice_of(name.text)};
    if (ttl > 0 || grace != 0 || keep != 0) {
        purge.mode = CD_PURGE_SOFT;
        purge.times =
            (cd_soft_times){ttl > 0 || grace >= 0 || keep >= 0, whole_seconds(fmax(ttl, 0)),
                            whole_seconds(ceil(grace)), whole_seconds(ceil(keep))};
    }
    const size_t hash_len = hash_in_name(purge.text).len;
    if (hash_len > 0)
        relay(purge);
    purge.text.len -= hash_len;
    relay(purge);
}

/* As many of the tags as one purge has room for. */
static slice take_tags(slice *rest)
{
    size_t len = rest->len;
    if (len > CD_PURGE_MAX_TEXT_BYTES) {
        const char *space = memrchr(rest->at, ' ', CD_PURGE_MAX_TEXT_BYTES + 1);
        len = space ? (size_t)(space - rest->at) : len;
    }
    const slice taken = {rest->at, len};
    *rest = slice_trim(slice_from(*rest, len));
    return taken;
}

void relay_tags(const char *keys, cd_purge_mode mode)
{
    if (!keys)
        return;
    cd_tags tags = {.text = malloc(strlen(keys) + 1), .capacity = strlen(keys) + 1};
    if (!tags.text) {
        log_message("a purge will not reach the siblings: ", "out of memory");
        return;
    }
    cd_tags_add(&tags, slice_of("xkey"), slice_of(keys), slice_of(""));
    for (slice rest = cd_tags_text(&tags); rest.len > 0;)
        relay((cd_purge){.kind = CD_PURGE_TAG, .mode = mode, .text = take_tags(&rest)});
    free(tags.text);
}

void relay_ban(const cd_purge *ban)
{
    outbox_add(ban);
}

VCL_VOID vmod_purge(VRT_CTX, struct vmod_priv *vcl, VCL_ENUM kind, VCL_STRING what, VCL_BOOL soft)
{
    if (!called_from(ctx, VCL_MET_TASK_C | VCL_MET_TASK_B, "purge"))
        return;
    cd_purge purge = {.kind = CD_PURGE_EVERYTHING,
                      .mode = soft ? CD_PURGE_SOFT : CD_PURGE_HARD,
                      .text = slice_of(what ? what : "")};
    if (kind != VENUM(everything))
        purge.kind = kind == VENUM(url) ? CD_PURGE_URL : CD_PURGE_PREFIX;
    const char *fault = kind == VENUM(tag) ? NULL : cd_purge_fault(&purge);
    if (!vcl->priv)
        VRT_fail(ctx, "peerd.purge() needs the include of peerd.vcl");
    else if (fault)
        VRT_fail(ctx, "peerd.purge(): %s", fault);
    else if (kind == VENUM(tag))
        relay_tags(what, purge.mode);
    else
        relay(purge);
}

VCL_VOID vmod_note_purge(VRT_CTX, struct vmod_priv *vcl)
{
    absolute_url name;
    if (!called_from(ctx, VCL_MET_TASK_C, "note_purge") || !vcl->priv)
        return;
    if (ctx->method != VCL_MET_MISS || !ctx->req->hash_always_miss)
        relay_request(ctx, 0, 0, 0);
    else if (object_name(ctx->http_req, ctx->req->digest, &name))
        relay((cd_purge){
            .kind = CD_PURGE_URL, .mode = CD_PURGE_REFRESH, .text = slice_of(name.text)});
}

static bool is_write(const struct http *request)
{
    static const char *const methods[] = {"POST", "PUT", "PATCH", "DELETE"};
    for (size_t i = 0; i < sizeof methods / sizeof *methods; i++)
        if (strcmp(http_GetMethod(request), methods[i]) == 0)
            return true;
    return false;
}

VCL_VOID vmod_note_response(VRT_CTX)
{
    absolute_url url;
    if (!called_from(ctx, VCL_MET_BACKEND_RESPONSE, "note_response"))
        return;
    if (is_write(ctx->bo->bereq0) && http_GetStatus(ctx->bo->beresp) < 400 &&
        url_of(ctx->bo->bereq0, &url))
        outbox_add_write(url.text);
}
