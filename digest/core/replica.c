#include "cabdigest/replica.h"

#include <inttypes.h>
#include <stdlib.h>

#include "digest/core/kind.h"
#include "digest/core/wire.h"

/* A shorter digest is checked before any of it is decoded. */
enum { LARGE_DIGEST_BYTES = 1 << 16 };

/* A large full digest is checked and decoded as it comes, so that its last byte brings no stall. */
typedef struct arrival {
    const cd_kind *kind;
    cd_decoding decoding;
    cd_running_check check;
} arrival;

struct cd_replica {
    const cd_kind *kind;
    void *copy;
    cd_replica_status status;
    size_t max_bytes;
    cd_buf partial; /* the start of a message; it grows with what arrives, not what is announced */
    cd_buf inflated;
    arrival arriving;
};

static void forget_arrival(cd_replica *replica)
{
    if (replica->arriving.decoding.copy)
        replica->arriving.kind->copy->destroy(replica->arriving.decoding.copy);
    replica->arriving = (arrival){0};
}

cd_replica *cd_replica_new(size_t max_bytes)
{
    cd_replica *replica = calloc(1, sizeof *replica);
    if (replica)
        replica->max_bytes = max_bytes < UINT32_MAX ? max_bytes : UINT32_MAX;
    return replica;
}

void cd_replica_free(cd_replica *replica)
{
    if (!replica)
        return;
    if (replica->copy)
        replica->kind->copy->destroy(replica->copy);
    forget_arrival(replica);
    cd_buf_free(&replica->partial);
    cd_buf_free(&replica->inflated);
    free(replica);
}

/* A set of fingerprints can grow by patches alone. One may pass the limit, but none may follow. */
static bool check_growth(const cd_replica *replica, cd_error *err)
{
    const uint64_t bytes = replica->kind->copy->shape(replica->copy).size_bits / 8;
    return bytes <= replica->max_bytes ||
           CD_FAIL(err, CD_TOO_LARGE,
                   "the digest is too large: patches have grown it to %" PRIu64
                   " bytes, and the limit is %zu",
                   bytes, replica->max_bytes);
}

static bool check_header(const cd_replica *replica, const cd_frame *frame, cd_error *err)
{
    if (frame->type != CD_MESSAGE_FULL && !replica->status.in_step)
        return CD_FAIL(err, CD_GAP, "not a full digest, and nothing else makes sense without one");
    if (frame->type == CD_MESSAGE_FULL && !cd_kind_with_id(frame->kind))
        return CD_FAIL(err, CD_UNSUPPORTED,
                       "the digest is of kind %u, from a newer release; upgrade this one",
                       frame->kind);
    /* At once: noise that passes for a header would have us wait for a body that never comes. */
    return frame->type != CD_MESSAGE_PATCH ||
           cd_wire_check_version(frame, &replica->status.stamp, err);
}

/* Gets ahead with a message of which only the first `len` bytes have come. */
static bool anticipate(cd_replica *replica, const uint8_t *bytes, size_t len, const cd_frame *frame,
                       cd_error *err)
{
    const size_t body_end = frame->len - frame->check_bytes;
    if (frame->type != CD_MESSAGE_FULL || frame->inflated_bytes > 0 || len < LARGE_DIGEST_BYTES ||
        len >= body_end)
        return true;
    arrival *a = &replica->arriving;
    const cd_span start = {.data = bytes + frame->header_bytes, .len = len - frame->header_bytes};
    a->kind = cd_kind_with_id(frame->kind);
    cd_wire_check_ahead(&a->check, bytes, len);
    return a->kind->copy->decode_more(&a->decoding, start, body_end - frame->header_bytes, err);
}

static bool apply_full(cd_replica *replica, const cd_frame *frame, cd_span body, cd_error *err)
{
    arrival *a = &replica->arriving;
    a->kind = cd_kind_with_id(frame->kind);
    if (!a->kind->copy->decode_more(&a->decoding, body, body.len, err))
        return false;
    if (replica->copy)
        replica->kind->copy->destroy(replica->copy);
    replica->kind = a->kind;
    replica->copy = a->decoding.copy;
    *a = (arrival){0};
    replica->status.stamp = frame->stamp;
    replica->status.objects = frame->objects;
    replica->status.in_step = true;
    replica->status.full_digests++;
    return true;
}

static bool apply(cd_replica *replica, const uint8_t *bytes, const cd_frame *frame, cd_error *err)
{
    cd_replica_status *status = &replica->status;
    cd_span body;
    if (!cd_wire_open(bytes, frame, &status->stamp, &replica->inflated, &body, err))
        return false;
    switch (frame->type) {
    case CD_MESSAGE_FULL:
        if (!apply_full(replica, frame, body, err))
            return false;
        break;
    case CD_MESSAGE_PATCH:
        if (!check_growth(replica, err) || !replica->kind->copy->patch(replica->copy, body, err))
            return false;
        status->stamp.version++;
        status->patches++;
        break;
    case CD_MESSAGE_HEARTBEAT:
        status->heartbeats++;
        break;
    }
    status->stamp.sum = replica->kind->copy->sum(replica->copy);
    return true;
}

/* Applies the whole messages at the start of `in`, and leaves it at what remains. */
static bool apply_all(cd_replica *replica, cd_span *in, cd_error *err)
{
    while (in->len > 0) {
        cd_frame frame;
        if (!cd_wire_peek(in->data, in->len, replica->max_bytes, &frame, err))
            return false;
        if (frame.len == 0)
            break;
        if (!check_header(replica, &frame, err))
            return false;
        if (frame.len > in->len)
            return anticipate(replica, in->data, in->len, &frame, err);
        frame.ahead = replica->arriving.check;
        if (!apply(replica, cd_span_take(in, frame.len), &frame, err))
            return false;
    }
    return true;
}

static bool take(cd_replica *replica, const uint8_t *bytes, size_t len, cd_error *err)
{
    cd_buf *partial = &replica->partial;
    const bool continues = partial->len > 0;
    cd_span in = {.data = bytes, .len = len};
    if (continues) {
        cd_buf_put(partial, bytes, len);
        in = (cd_span){.data = partial->data, .len = partial->len};
    }
    if (!apply_all(replica, &in, err))
        return false;
    if (continues)
        cd_buf_consume(partial, partial->len - in.len);
    else if (in.len > 0)
        cd_buf_put(partial, in.data, in.len);
    return !partial->failed || CD_FAIL_MEMORY(err);
}

bool cd_replica_feed(cd_replica *replica, const uint8_t *bytes, size_t len, cd_error *err)
{
    const bool ok = take(replica, bytes, len, err);
    replica->status.in_step &= ok;
    if (!ok)
        forget_arrival(replica);
    if (!ok || replica->partial.len == 0)
        cd_buf_clear(&replica->partial);
    cd_buf_clear(&replica->inflated);
    return ok;
}

bool cd_replica_end_stream(cd_replica *replica, cd_error *err)
{
    const size_t left = replica->partial.len;
    forget_arrival(replica);
    cd_buf_clear(&replica->partial);
    if (left > 0)
        return CD_FAIL(err, CD_TRUNCATED, "truncated digest: it ends %zu bytes into a message",
                       left);
    return true;
}

bool cd_replica_test(const cd_replica *replica, const cd_key *key)
{
    return replica->copy && replica->kind->copy->test(replica->copy, key);
}

cd_replica_status cd_replica_describe(const cd_replica *replica)
{
    cd_replica_status status = replica->status;
    cd_frame next;
    status.inside_patch = cd_wire_peek(replica->partial.data, replica->partial.len,
                                       replica->max_bytes, &next, NULL) &&
                          next.len > 0 && next.type == CD_MESSAGE_PATCH;
    if (replica->copy) {
        const cd_tuning shape = replica->kind->copy->shape(replica->copy);
        status.has_copy = true;
        status.strategy = replica->kind->strategy;
        status.structure = replica->kind->structure;
        status.size_bits = shape.size_bits;
        status.hashes = shape.hashes;
    }
    return status;
}

bool cd_replica_snapshot(const cd_replica *replica, cd_buf *out)
{
    if (!replica->copy)
        return false;
    cd_buf body = {0};
    replica->kind->copy->encode(replica->copy, &body);
    out->failed |= body.failed;
    cd_wire_put_full(out, replica->kind->id, &replica->status.stamp, replica->status.objects,
                     &body);
    cd_buf_free(&body);
    return !out->failed;
}
