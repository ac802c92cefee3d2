#include "plugin/varnish/vmod/body.h"

#include <poll.h>
#include <stdlib.h>
#include <sys/param.h>

#include <cache/cache_backend.h>
#include <cache/cache_director.h>
#include <vtcp.h>

#include "plugin/varnish/vmod/fetch.h"
#include "plugin/varnish/vmod/resume.h"

enum {
    FIRST_BUFFER_BYTES = 64 << 10,
    /* This share of `stream_bytes` is read before streaming, which shows up a slow link. */
    TRIAL_DIVISOR = 8,
    LEAST_PART_BYTES = 64 << 10,
};

/* How long a client's first byte waits for the end of an object that the sibling is still fetching.
 */
static const vtim_dur arrival_wait_s = 0.25;

/* What the sibling owes next. */
typedef struct part {
    size_t bytes;
    size_t received;
    vtim_mono began;
    vtim_mono due;
} part;

typedef struct body {
    fetch *fetch;
    part part;
    ssize_t left;   /* at the sibling, or -1 if that is unknown */
    uint8_t *ahead; /* what was read before deciding whether to stream */
    size_t ahead_bytes;
    size_t ahead_capacity;
    size_t passed_on; /* of all the body */
    bool ended;
    bool is_streaming;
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

/* Where the origin can take over, a silence costs the client no more than the budget. */
static vtim_dur streaming_patience(const body *b)
{
    const vtim_dur patience = origin_patience(b->fetch->origin);
    return b->may_resume ? fmin(patience, fetch_budget(b->fetch)) : patience;
}

static void begin_part(body *b, vtim_mono due)
{
    size_t bytes = MAX((size_t)b->fetch->peering->settings.stream_bytes, (size_t)LEAST_PART_BYTES);
    if (b->left >= 0)
        bytes = MIN(bytes, (size_t)b->left);
    b->part = (part){.bytes = bytes, .began = VTIM_mono(), .due = due};
}

/* A sibling that is still fetching the object has the origin's pace. */
static bool is_on_course(body *b, size_t received)
{
    part *p = &b->part;
    const vtim_mono now = VTIM_mono();
    b->left -= b->left > 0 ? (ssize_t)received : 0;
    p->received += received;
    if (p->received >= p->bytes) {
        begin_part(b, now + fetch_budget(b->fetch));
        return true;
    }
    if (b->fetch->attempt.is_arriving)
        return true;
    const vtim_dur elapsed = now - p->began;
    /* A body of unknown length may end at any byte. */
    if (b->left < 0 || elapsed < b->fetch->attempt.timeout)
        return now < p->due;
    return (double)p->received * (p->due - p->began) >= (double)p->bytes * elapsed;
}

static bool is_readable_by(const struct http_conn *connection, vtim_mono deadline)
{
    const double left_ms = ceil(1e3 * (deadline - VTIM_mono()));
    struct pollfd wanted = {.fd = *connection->rfd, .events = POLLIN};
    return connection->pipeline_b || (left_ms > 0 && poll(&wanted, 1, (int)left_ms) > 0);
}

static enum vfp_status give_up(body *b, struct vfp_ctx *filters, counter reason)
{
    b->fetch->attempt.failure = reason;
    return VFP_Error(filters, "peerd: the sibling is too slow");
}

static bool is_readable_in_time(const body *b, const struct http_conn *connection)
{
    const attempt *a = &b->fetch->attempt;
    if (b->is_streaming)
        return is_readable_by(connection, VTIM_mono() + streaming_patience(b));
    if (a->is_arriving)
        return is_readable_by(connection, VTIM_mono() + fetch_budget(b->fetch));
    return is_readable_by(connection, fmin(VTIM_mono() + a->timeout, b->part.due));
}

static enum vfp_status pull_sibling(body *b, const struct http_conn *connection,
                                    struct vfp_ctx *filters, void *to, ssize_t *len)
{
    if (!is_readable_in_time(b, connection))
        return give_up(b, filters, COUNT_TIMEOUT);
    /* Given more room than came with the headers, Varnish would block for further bytes. */
    if (connection->pipeline_b)
        *len = MIN(*len, connection->pipeline_e - connection->pipeline_b);
    const enum vfp_status status = VFP_Suck(filters, to, len);
    if (status != VFP_OK || is_on_course(b, (size_t)*len))
        return status;
    if (!b->is_streaming || b->may_resume)
        return give_up(b, filters, COUNT_SLOW);
    b->fetch->attempt.failure = COUNT_SLOW; /* it is held against the sibling at the end */
    return status;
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

/* Reads until the end, `bytes`, or a pause in an arriving object. False if the sibling fails. */
static bool read_ahead(body *b, const struct http_conn *connection, struct vfp_ctx *filters,
                       size_t bytes)
{
    const vtim_mono deadline = VTIM_mono() + arrival_wait_s;
    while (!b->ended && b->ahead_bytes < bytes) {
        if (b->fetch->attempt.is_arriving && !is_readable_by(connection, deadline))
            break;
        if (!make_room(b))
            break;
        ssize_t len = (ssize_t)(b->ahead_capacity - b->ahead_bytes);
        const enum vfp_status status =
            pull_sibling(b, connection, filters, b->ahead + b->ahead_bytes, &len);
        if (status == VFP_ERROR)
            return false;
        b->ahead_bytes += (size_t)len;
        b->ended = status == VFP_END;
    }
    return true;
}

static bool read_ahead_below(struct vfp_entry *entry, struct busyobj *bo, body *b, size_t bytes)
{
    struct vfp_entry *top = bo->vfc->vfp_nxt;
    bo->vfc->vfp_nxt = VTAILQ_NEXT(entry, list);
    const bool ok = read_ahead(b, bo->htc, bo->vfc, bytes);
    bo->vfc->vfp_nxt = top;
    return ok;
}

static enum vfp_status open_body(VRT_CTX, struct vfp_ctx *filters, struct vfp_entry *entry)
{
    struct busyobj *bo = ctx->bo;
    fetch *f = fetch_of(ctx);
    const size_t stream_bytes = (size_t)f->peering->settings.stream_bytes;
    const ssize_t length = bo->htc->content_length;
    const bool is_small = length >= 0 && (size_t)length < stream_bytes;
    const bool is_large = length >= 0 && !is_small;
    if (is_small && fetch_is_unkept(f))
        bo->storage = stv_transient; /* where it evicts nothing */
    if (is_small && !f->attempt.is_arriving)
        bo->do_stream = false;
    if (bo->htc->body_status == BS_NONE || length == 0)
        return VFP_NULL;

    body *b = malloc(sizeof *b);
    if (!b)
        return VFP_Error(filters, "peerd: out of memory");
    *b = (body){.fetch = f, .left = length};
    entry->priv1 = b;
    begin_part(b, f->deadline);
    if (!bo->do_stream)
        return VFP_OK;
    if (!read_ahead_below(entry, bo, b, is_large ? stream_bytes / TRIAL_DIVISOR : stream_bytes))
        return VFP_ERROR;
    b->is_streaming = !b->ended;
    bo->do_stream = b->is_streaming;
    b->may_resume = b->is_streaming && resume_is_possible(bo->beresp);
    if (b->is_streaming)
        VTCP_set_read_timeout(*bo->htc->rfd, streaming_patience(b));
    return VFP_OK;
}

static enum vfp_status pull_from_source(struct vfp_ctx *filters, body *b, void *to, ssize_t *len)
{
    if (b->resumed)
        return resume_pull(b->resumed, filters, to, len);
    const ssize_t room = *len;
    struct busyobj *bo = THR_GetBusyobj();
    const enum vfp_status status = pull_sibling(b, bo->htc, filters, to, len);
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
