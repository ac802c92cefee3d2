#include "plugin/varnish/vmod/resume.h"

#include <stdlib.h>
#include <sys/param.h>

#include "plugin/varnish/vmod/fetch.h"
#include "plugin/varnish/vmod/message.h"

struct resumption {
    struct busyobj *bo;
    bool is_open;
    struct vfp_ctx filters; /* of the origin's connection */
    size_t to_skip;         /* an origin may ignore Range */
    ssize_t left;           /* what the client is still owed, or -1 if that is unknown */
};

/* What tells one representation from another. The strings are in the fetch's workspace. */
typedef struct identity {
    const char *validator; /* NULL if there is no strong one */
    const char *encoding;
} identity;

/* Varnish weakens the ETag of a body that it recodes. A date says nothing of who compressed it. */
static identity identity_of(const struct http *response)
{
    const char *tag = header_or(response, H_ETag, NULL);
    const char *modified = header_or(response, H_Last_Modified, "");
    identity id = {.encoding = header_or(response, H_Content_Encoding, "")};
    const vtim_real modified_at = VTIM_parse(modified);
    if (tag)
        id.validator = *tag == '"' ? tag : NULL;
    else if (!*id.encoding && modified_at > 0 &&
             modified_at < VTIM_parse(header_or(response, H_Date, "")))
        id.validator = modified;
    return id;
}

bool resume_is_possible(const struct http *response)
{
    return identity_of(response).validator != NULL;
}

/* Whatever the site's VCL does here, std.rollback() included, leaves the stream's state alone. */
static bool run_vcl_backend_fetch(struct busyobj *bo)
{
    struct vrt_ctx ctx;
    INIT_OBJ(&ctx, VRT_CTX_MAGIC);
    VCL_Bo2Ctx(&ctx, bo);
    fetch_leave_sibling(&ctx, fetch_of(&ctx));
    bo->ws_bo = WS_Snapshot(bo->ws);
    VCL_backend_fetch_method(bo->vcl, bo->wrk, NULL, bo, NULL);
    return VRT_handled(&ctx) == VCL_RET_FETCH;
}

static bool request_rest(struct busyobj *bo, size_t offset)
{
    if (!run_vcl_backend_fetch(bo))
        return false;
    http_Unset(bo->bereq, H_If_Modified_Since);
    http_Unset(bo->bereq, H_If_None_Match);
    http_Unset(bo->bereq, H_Range);
    http_PrintfHeader(bo->bereq, "Range: bytes=%zu-", offset);
    HTTP_Setup(bo->beresp, bo->ws, bo->vsl, SLT_BerespMethod);
    return VDI_GetHdr(bo) == 0;
}

/* Whether a 206 runs from `offset` to the end. */
static bool is_the_rest(const struct http *response, size_t offset)
{
    slice range = slice_of(header_or(response, H_Content_Range, ""));
    const slice unit = slice_until(&range, ' ');
    const slice first_text = slice_until(&range, '-');
    const slice last_text = slice_until(&range, '/');
    uint64_t first;
    uint64_t last;
    uint64_t length;
    return slice_is(unit, "bytes") && slice_to_uint(first_text, 10, &first) &&
           slice_to_uint(last_text, 10, &last) && slice_to_uint(range, 10, &length) &&
           first == offset && last + 1 == length;
}

static bool continues(const struct busyobj *bo, const identity *sent, size_t offset)
{
    const identity offered = identity_of(bo->beresp);
    if (!offered.validator || strcmp(offered.validator, sent->validator) != 0 ||
        strcmp(offered.encoding, sent->encoding) != 0)
        return false;
    if (bo->htc->body_status == BS_NONE || bo->htc->body_status == BS_ERROR)
        return false;
    return http_IsStatus(bo->beresp, 200) ||
           (http_IsStatus(bo->beresp, 206) && is_the_rest(bo->beresp, offset));
}

static bool open_filters(struct busyobj *bo)
{
    struct vrt_ctx ctx;
    INIT_OBJ(&ctx, VRT_CTX_MAGIC);
    VCL_Bo2Ctx(&ctx, bo);
    return VFP_Open(&ctx, bo->vfc) == 0;
}

resumption *resume_from_origin(struct busyobj *bo, size_t offset)
{
    const identity sent = identity_of(bo->beresp);
    resumption *self = sent.validator ? calloc(1, sizeof *self) : NULL;
    if (!self)
        return NULL;
    struct vfp_ctx *stream = bo->vfc;
    struct http_conn *sibling = bo->htc;
    self->left = sibling->content_length < 0 ? -1 : sibling->content_length - (ssize_t)offset;
    sibling->doclose = SC_RX_BODY;
    VDI_Finish(bo);

    VFP_Setup(&self->filters, bo->wrk);
    self->filters.oc = stream->oc;
    self->filters.req = stream->req;
    self->filters.resp = stream->resp;
    bo->vfc = &self->filters;
    bool ok = request_rest(bo, offset);
    if (ok)
        ok = continues(bo, &sent, offset);
    if (ok)
        ok = open_filters(bo);
    bo->vfc = stream;
    if (!bo->htc)
        bo->htc = sibling; /* until resume_free(): Varnish writes to it when the body fails */
    self->bo = bo;
    self->is_open = ok;
    self->to_skip = ok && http_IsStatus(bo->beresp, 200) ? offset : 0;
    return self;
}

enum vfp_status resume_pull(resumption *self, struct vfp_ctx *filters, void *to, ssize_t *len)
{
    if (!self->is_open)
        return VFP_Error(filters, "peerd: the origin does not have the rest");
    while (self->to_skip > 0) {
        ssize_t skipped = MIN(*len, (ssize_t)self->to_skip);
        if (VFP_Suck(&self->filters, to, &skipped) != VFP_OK)
            return VFP_Error(filters, "peerd: the origin failed too");
        self->to_skip -= (size_t)skipped;
    }
    const enum vfp_status status = VFP_Suck(&self->filters, to, len);
    if (status == VFP_ERROR)
        return VFP_Error(filters, "peerd: the origin failed too");
    if (self->left < 0)
        return status;
    if (*len > self->left || (status == VFP_END && *len < self->left))
        return VFP_Error(filters, "peerd: the origin's body has another length");
    self->left -= *len;
    return status;
}

void resume_free(resumption *self)
{
    if (!self)
        return;
    VFP_Close(&self->filters);
    if (self->bo->director_state == DIR_S_NULL)
        self->bo->htc = NULL;
    free(self);
}
