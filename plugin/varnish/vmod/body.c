#include "plugin/varnish/vmod/body.h"

#include <poll.h>
#include <stdlib.h>
#include <sys/param.h>

#include <cache/cache_backend.h>
#include <cache/cache_director.h>
#include <vtcp.h>

#include "plugin/varnish/vmod/fetch.h"
#include "plugin/varnish/vmod/resume.h"

enum { FIRST_BUFFER_BYTES = 64 << 10 };

/* How long a client's first byte waits for the end of an object that the sibling is still fetching.
 */
static const vtim_dur arrival_wait_s = 0.25;

typedef struct body {
    uint8_t *ahead; /* what was read before deciding whether to stream */
    size_t ahead_bytes;
    size_t ahead_capacity;
    size_t passed_on; /* of all the body */
    bool ended;
    bool may_resume;
    resumption *resumed; /* the origin's response, once the sibling has failed */
} body;

static vtim_dur origin_patience(VCL_BACKEND origin)
{
    if (origin && strcmp(origin->vdir->methods->type, "backend") == 0) {
        const struct backend *settings = origin->priv;
        if (settings->between_bytes_timeout > 0)
            return settings->between_bytes_timeout;
    }
    return cache_param->between_bytes_timeout;
}

/* A miss that joined a sibling's fetch is owed an answer within `collapse`, where the origin can.
 */
static vtim_dur streaming_patience(const fetch *f, const body *b)
{
    const vtim_dur patience = origin_patience(f->origin);
    const vtim_dur collapse = f->peering->settings.collapse;
    if (f->attempt.is_arriving && b->may_resume && collapse > 0)
        return fmin(patience, collapse);
    return patience;
}

static bool is_readable_by(const struct http_conn *connection, vtim_mono deadline)
{
    const double left_ms = ceil(1e3 * (deadline - VTIM_mono()));
    struct pollfd wanted = {.fd = *connection->rfd, .events = POLLIN};
    return connection->pipeline_b || (left_ms > 0 && poll(&wanted, 1, (int)left_ms) > 0);
}

/* Given more room than came with the headers, Varnish would block for further bytes. */
static enum vfp_status pull_sibling(const struct http_conn *connection, struct vfp_ctx *filters,
                                    void *to, ssize_t *len)
{
    if (connection->pipeline_b)
        *len = MIN(*len, connection->pipeline_e - connection->pipeline_b);
    return VFP_Suck(filters, to, len);
}

static bool make_room(body *b)
{
    if (b->ahead_bytes < b->ahead_capacity)
        return true;
    const size_t capacity = MAX(2 * b->ahead_capacity, (size_t)FIRST_BUFFER_BYTES);
    uint8_t *bytes = realloc(b->ahead, capacity);
    if (!bytes)
        return false;
    b->ahead = bytes;
    b->ahead_capacity = capacity;
    return true;
}

/* Reads until the end, or until the body proves large or slow. False if the sibling fails. */
static bool read_ahead(const fetch *f, const struct http_conn *connection, struct vfp_ctx *filters,
                       body *b)
{
    const vtim_mono deadline = VTIM_mono() + arrival_wait_s;
    while (!b->ended && b->ahead_bytes < (size_t)f->peering->settings.stream_bytes) {
        if (f->attempt.is_arriving && !is_readable_by(connection, deadline))
            break;
        if (!make_room(b))
            break;
        ssize_t len = (ssize_t)(b->ahead_capacity - b->ahead_bytes);
        const enum vfp_status status =
            pull_sibling(connection, filters, b->ahead + b->ahead_bytes, &len);
        if (status == VFP_ERROR)
            return false;
        b->ahead_bytes += (size_t)len;
        b->ended = status == VFP_END;
    }
    return true;
}

static bool read_ahead_below(struct vfp_entry *entry, const fetch *f, struct busyobj *bo, body *b)
{
    struct vfp_entry *top = bo->vfc->vfp_nxt;
    bo->vfc->vfp_nxt = VTAILQ_NEXT(entry, list);
    const bool ok = read_ahead(f, bo->htc, bo->vfc, b);
    bo->vfc->vfp_nxt = top;
    return ok;
}

static enum vfp_status open_body(VRT_CTX, struct vfp_ctx *filters, struct vfp_entry *entry)
{
    struct busyobj *bo = ctx->bo;
    const fetch *f = fetch_of(ctx);
    const ssize_t length = bo->htc->content_length;
    const bool is_small = length >= 0 && length < f->peering->settings.stream_bytes;
    if (is_small && fetch_is_unkept(f))
        bo->storage = stv_transient; /* where it evicts nothing */
    if (is_small && !f->attempt.is_arriving)
        bo->do_stream = false;
    if (!bo->do_stream && !f->attempt.is_arriving)
        return VFP_NULL;
    if (bo->htc->body_status == BS_NONE || length == 0)
        return VFP_NULL;

    body *b = calloc(1, sizeof *b);
    if (!b)
        return VFP_Error(filters, "peerd: out of memory");
    entry->priv1 = b;
    if (is_small || length < 0) {
        if (!read_ahead_below(entry, f, bo, b))
            return VFP_ERROR;
    }
    if (b->ended) {
        bo->do_stream = false;
        return VFP_OK;
    }
    b->may_resume = bo->do_stream && resume_is_possible(bo->beresp);
    VTCP_set_read_timeout(*bo->htc->rfd, streaming_patience(f, b));
    return VFP_OK;
}

static enum vfp_status pull_from_source(struct vfp_ctx *filters, body *b, void *to, ssize_t *len)
{
    if (b->resumed)
        return resume_pull(b->resumed, filters, to, len);
    const ssize_t room = *len;
    struct busyobj *bo = THR_GetBusyobj();
    const enum vfp_status status = pull_sibling(bo->htc, filters, to, len);
    if (status != VFP_ERROR || !b->may_resume)
        return status;
    b->resumed = resume_from_origin(bo, b->passed_on);
    if (!b->resumed)
        return VFP_ERROR;
    filters->failed = 0;
    *len = room;
    return resume_pull(b->resumed, filters, to, len);
}

static enum vfp_status pull_body(struct vfp_ctx *filters, struct vfp_entry *entry, void *to,
                                 ssize_t *len)
{
    body *b = entry->priv1;
    enum vfp_status status;
    if (b->passed_on < b->ahead_bytes || b->ended) {
        const size_t left = b->ahead_bytes - b->passed_on;
        *len = MIN(*len, (ssize_t)left);
        memcpy(to, b->ahead + b->passed_on, (size_t)*len);
        status = b->ended && (size_t)*len == left ? VFP_END : VFP_OK;
    } else {
        status = pull_from_source(filters, b, to, len);
    }
    if (status != VFP_ERROR)
        b->passed_on += (size_t)*len;
    return status;
}

static void close_body(struct vfp_ctx *filters, struct vfp_entry *entry)
{
    (void)filters;
    body *b = entry->priv1;
    if (!b)
        return;
    resume_free(b->resumed);
    free(b->ahead);
    free(b);
    entry->priv1 = NULL;
}

bool body_attach(struct busyobj *bo)
{
    static const struct vfp filter = {
        .name = "peerd_body", .init = open_body, .pull = pull_body, .fini = close_body};
    return VFP_Push(bo->vfc, &filter) != NULL;
}
