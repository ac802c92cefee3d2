#include "cabdigest/replica.h"

#include <inttypes.h>
#include <stdlib.h>

#include "digest/core/assert.h"
#include "digest/core/kind.h"
#include "digest/core/wire.h"

/* A shorter digest is checked before any of it is decoded. */
enum { LARGE_DIGEST_BYTES = 1 << 16 };

/* A large full digest is checked and decoded as it comes, so that no one call takes long. */
typedef struct incoming_digest {
    const cd_kind *kind;
    cd_decoding decoding;
    cd_running_check check;
} incoming_digest;

struct cd_replica {
    cd_kind_finder *find_kind;
    const cd_kind *kind;
    void *copy;
    cd_replica_status status;
    size_t max_bytes;
    cd_buf partial; /* the start of a message; it grows with what arrives, not what is announced */
    cd_buf inflated;
    incoming_digest incoming;
};

static void discard_incoming(cd_replica *replica)
{
    if (replica->incoming.decoding.copy)
        replica->incoming.kind->copy->destroy(replica->incoming.decoding.copy);
    replica->incoming = (incoming_digest){0};
}

cd_replica *cd_create_replica(cd_kind_finder *find_kind, size_t max_bytes)
{
    cd_replica *replica = calloc(1, sizeof *replica);
    if (!replica)
        return NULL;
    replica->find_kind = find_kind;
    replica->max_bytes = max_bytes < UINT32_MAX ? max_bytes : UINT32_MAX;
    return replica;
}

void cd_replica_free(cd_replica *replica)
{
    if (!replica)
        return;
    if (replica->copy)
        replica->kind->copy->destroy(replica->copy);
    discard_incoming(replica);
    cd_buf_free(&replica->partial);
    cd_buf_free(&replica->inflated);
    free(replica);
}

/* Patches can grow a set of fingerprints. Once one has taken it past the limit, the next fails. */
static bool check_growth(const cd_replica *replica, cd_error *err)
{
    const uint64_t bytes = replica->kind->copy->shape(replica->copy).size_bits / 8;
    if (bytes <= replica->max_bytes)
        return true;
    return CD_FAIL(err, CD_TOO_LARGE,
                   "the digest is too large: patches have grown it to %" PRIu64
                   " bytes, and the limit is %zu",
                   bytes, replica->max_bytes);
}

static bool check_header(const cd_replica *replica, const cd_frame *frame, cd_error *err)
{
    if (frame->type != CD_MESSAGE_FULL && !replica->status.in_step)
        return CD_FAIL(err, CD_GAP, "not a full digest, and nothing else makes sense without one");
    if (frame->type == CD_MESSAGE_FULL && !replica->find_kind(frame->kind))
        return CD_FAIL(err, CD_UNSUPPORTED,
                       "the digest is of kind %u, from a newer release; upgrade this one",
                       frame->kind);
    if (frame->type != CD_MESSAGE_PATCH)
        return true;
    /* Checked now, or noise that looks like a header would have us wait for a body in vain. */
    return cd_wire_check_version(frame, &replica->status.stamp, err);
}

/* Starts to check and decode a message of which only the first `len` bytes have come. */
static bool decode_ahead(cd_replica *replica, const uint8_t *bytes, size_t len,
                         const cd_frame *frame, cd_error *err)
{
    const size_t body_end = frame->len - frame->check_bytes;
    if (frame->type != CD_MESSAGE_FULL || frame->inflated_bytes > 0 || len < LARGE_DIGEST_BYTES ||
        len >= body_end)
        return true;
    incoming_digest *a = &replica->incoming;
    const cd_span start = {.data = bytes + frame->header_bytes, .len = len - frame->header_bytes};
    a->kind = replica->find_kind(frame->kind);
    cd_wire_check_ahead(&a->check, bytes, len);
    return a->kind->copy->decode_more(&a->decoding, start, body_end - frame->header_bytes, err);
}

static bool apply_full(cd_replica *replica, const cd_frame *frame, cd_span body, cd_error *err)
{
    incoming_digest *a = &replica->incoming;
    a->kind = replica->find_kind(frame->kind);
    if (!a->kind->copy->decode_more(&a->decoding, body, body.len, err))
        return false;
    if (replica->copy)
        replica->kind->copy->destroy(replica->copy);
    replica->kind = a->kind;
    replica->copy = a->decoding.copy;
    *a = (incoming_digest){0};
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
        CD_ASSERT(replica->copy && status->in_step);
        if (!check_growth(replica, err))
            return false;
        if (!replica->kind->copy->patch(replica->copy, body, err))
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
            return decode_ahead(replica, in->data, in->len, &frame, err);
        frame.ahead = replica->incoming.check;
        if (!apply(replica, cd_span_take(in, frame.len), &frame, err))
            return false;
    }
    return true;
}

static bool feed_bytes(cd_replica *replica, const uint8_t *bytes, size_t len, cd_error *err)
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
    if (partial->failed)
        return CD_FAIL_MEMORY(err);
    return true;
}

bool cd_replica_feed(cd_replica *replica, const uint8_t *bytes, size_t len, cd_error *err)
{
    const bool ok = feed_bytes(replica, bytes, len, err);
    replica->status.in_step &= ok;
    if (!ok)
        discard_incoming(replica);
    if (!ok || replica->partial.len == 0)
        cd_buf_clear(&replica->partial);
    cd_buf_clear(&replica->inflated);
    return ok;
}

bool cd_replica_end_stream(cd_replica *replica, cd_error *err)
{
    const size_t left = replica->partial.len;
    discard_incoming(replica);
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
    if (cd_wire_peek(replica->partial.data, replica->partial.len, replica->max_bytes, &next, NULL))
        status.inside_patch = next.len > 0 && next.type == CD_MESSAGE_PATCH;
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
