/* Following another peerd: its stream, fed into a replica. */
#include <stdlib.h>

#include "peerd/mesh/followers.h"
#include "peerd/mesh/tag.h"

enum { HTTP_OK = 200 };

typedef struct stream {
    cd_replica *replica;
    bool wants_full;
} stream;

static void *create(const sibling *s)
{
    stream *st = calloc(1, sizeof *st);
    if (!st)
        return NULL;
    st->replica = cd_replica_new((size_t)s->mesh->config->max_digest_bytes);
    if (st->replica)
        return st;
    free(st);
    return NULL;
}

static void destroy(sibling *s)
{
    stream *st = s->copy;
    cd_replica_free(st->replica);
    free(st);
}

static bool prepare(sibling *s)
{
    const stream *st = s->copy;
    const cd_replica_status held = cd_replica_describe(st->replica);
    char query[sizeof(tag) + 8] = "";
    if (held.in_step && !st->wants_full)
        snprintf(query, sizeof query, "?since=%s", tag_of(&held.stamp).text);
    return transfer_ask_peerd(&s->transfer, "/v1/stream", query);
}

static uint64_t message_count(const cd_replica_status *status)
{
    return status->full_digests + status->patches + status->heartbeats;
}

/* If a patch's length is corrupt, we would wait for its end forever. Full digests have no limit. */
static bool check_patch_timeout(sibling *s)
{
    const double silence_s = s->mesh->config->live.silence_s;
    const uint64_t since_ms = s->transfer.heard_ms > s->transfer.connected_ms
                                  ? s->transfer.heard_ms
                                  : s->transfer.connected_ms;
    if ((double)(uv_now(s->mesh->loop) - since_ms) < 1000 * silence_s)
        return true;
    ((stream *)s->copy)->wants_full = true;
    return CD_FAIL(&s->transfer.fault, CD_CORRUPT, "a patch has not ended after %g s", silence_s);
}

static bool receive(sibling *s, slice bytes)
{
    stream *st = s->copy;
    const cd_replica_status before = cd_replica_describe(st->replica);
    const bool ok =
        cd_replica_feed(st->replica, (const uint8_t *)bytes.at, bytes.len, &s->transfer.fault);
    const cd_replica_status after = cd_replica_describe(st->replica);
    if (after.full_digests > before.full_digests) {
        st->wants_full = false;
        s->is_self = after.stamp.epoch == s->mesh->own_epoch;
    }
    if (message_count(&after) > message_count(&before))
        sibling_heard(s);
    if (ok && after.inside_patch)
        return check_patch_timeout(s);
    return ok;
}

static bool finish(sibling *s, long status, uint64_t *pause_ms)
{
    *pause_ms = 0;
    if (status != HTTP_OK)
        return transfer_refused(&s->transfer);
    if (!cd_replica_end_stream(((stream *)s->copy)->replica, &s->transfer.fault))
        return false;
    return CD_FAIL(&s->transfer.fault, CD_IO, "it closed the stream");
}

static void disconnect(sibling *s)
{
    stream *st = s->copy;
    cd_replica_end_stream(st->replica, NULL);
}

static void want_full(sibling *s)
{
    ((stream *)s->copy)->wants_full = true;
}

static bool test(const sibling *s, const cd_key *key)
{
    return cd_replica_test(((const stream *)s->copy)->replica, key);
}

static cd_replica_status describe(const sibling *s)
{
    return cd_replica_describe(((const stream *)s->copy)->replica);
}

const follower stream_follower = {
    .create = create,
    .destroy = destroy,
    .prepare = prepare,
    .receive = receive,
    .finish = finish,
    .disconnect = disconnect,
    .want_full = want_full,
    .test = test,
    .describe = describe,
};
