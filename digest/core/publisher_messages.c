/* What comes out of a publisher, and when: updates, heartbeats, and the ends of segments. */
#include <math.h>

#include "digest/core/assert.h"
#include "digest/core/publisher_state.h"
#include "digest/core/wire.h"

enum {
    FLUSH_MS = 1000,      /* how long a change waits before the timer tries to send it */
    FLUSH_RETRY_MS = 250, /* and how often it tries after that */
    QUIET_REQUESTS = 10,  /* a node with fewer than this between two tries is quiet */
    MIN_SAMPLES = 1000,   /* for a segment to end by the clock */
    MIN_SEGMENT_DIGESTS = 4,
};

/* Segments. */

/* Enough to trust the error rates, and to charge for the resize that may follow from them. */
static bool has_enough_samples(const cd_publisher *pub)
{
    const uint64_t requests = pub->inputs.segment.requests;
    const double digest_bits = (double)pub->kind->copy->shape(cd_published_copy(pub)).size_bits;
    return requests >= MIN_SAMPLES &&
           (double)requests * pub->inputs.budget.request_bits >= MIN_SEGMENT_DIGESTS * digest_bits;
}

static bool segment_is_over(const cd_publisher *pub)
{
    const cd_source_inputs *inputs = &pub->inputs;
    const uint64_t limit_ms = inputs->config.segment_ms;
    const bool timed_out = limit_ms > 0 && pub->now_ms - pub->segment_start_ms >= limit_ms;
    return (inputs->segment.requests >= inputs->budget.segment_requests ||
            (timed_out && has_enough_samples(pub))) &&
           cd_budget_is_met(&inputs->budget, inputs->segment.requests);
}

static void end_segment(cd_publisher *pub)
{
    cd_source_inputs *inputs = &pub->inputs;
    if (inputs->config.on_segment) {
        const cd_tuning used = pub->kind->source->tuning(pub->source);
        inputs->config.on_segment(inputs->config.context, &inputs->segment, &used);
    }
    inputs->readers = pub->readers;
    if (pub->kind->source->end_segment)
        pub->kind->source->end_segment(pub->source);
    pub->past = cd_add_counters(pub->past, &inputs->segment);
    inputs->segment = (cd_tally){0};
    pub->segments++;
    pub->segment_start_ms = pub->now_ms;
    cd_budget_start_segment(&inputs->budget);
    cd_follow_key_count(pub, true);
}

/* Messages. */

/* Pays for the message in `out`, whose length counts as `message_bits`. */
static bool charge(cd_publisher *pub, cd_buckets buckets, double message_bits)
{
    cd_source_inputs *inputs = &pub->inputs;
    const double bits = cd_budget_price_bits(&inputs->budget, message_bits);
    const double idle_before = inputs->budget.idle_bits;
    if (!cd_budget_spend(&inputs->budget, buckets, bits))
        return false;
    pub->packets += (uint64_t)cd_budget_packets(8.0 * (double)pub->out.len);
    inputs->segment.sent_bits += bits;
    inputs->segment.idle_bits += idle_before - inputs->budget.idle_bits;
    return true;
}

static bool emit(cd_publisher *pub, cd_message_type type, cd_message *message)
{
    CD_ASSERT(pub->out.len > 0 && !pub->out.failed);
    pub->last_sent_ms = pub->now_ms;
    *message = (cd_message){type, pub->out.data, pub->out.len, pub->stamp.version, &pub->out};
    return true;
}

/* Asks the kind for an update, and frames it in `out`. */
static bool prepare_update(cd_publisher *pub, cd_trigger trigger, double available_bits)
{
    cd_update *update = &pub->update;
    update->available_bits = available_bits;
    update->full = update->dropped = false;
    if (!pub->kind->source->prepare(pub->source, trigger, update)) {
        pub->inputs.segment.drops += update->dropped;
        return false;
    }
    cd_buf_clear(&pub->out);
    pub->out.failed = update->body.failed;
    if (update->full) {
        const cd_stamp next = {.epoch = pub->stamp.epoch, .version = pub->stamp.version + 1};
        cd_wire_put_full(&pub->out, pub->kind->id, &next,
                         (uint32_t)cd_keyset_count(pub->inputs.keys), &update->body);
    } else {
        cd_wire_put_patch(&pub->out, &pub->stamp, &update->body);
    }
    cd_buf_clear(&update->body);
    return !pub->out.failed;
}

static bool commit_update(cd_publisher *pub, cd_message *message)
{
    pub->kind->source->commit(pub->source);
    pub->stamp.version++;
    pub->stamp.sum = pub->kind->copy->sum(cd_published_copy(pub));
    pub->published_objects = (uint32_t)cd_keyset_count(pub->inputs.keys);
    /* The timer runs on while any change is left, or small updates could delay that forever. */
    if (!pub->kind->source->pending(pub->source))
        pub->flush_at_ms = 0;
    return emit(pub, pub->update.full ? CD_MESSAGE_FULL : CD_MESSAGE_PATCH, message);
}

static bool send_update(cd_publisher *pub, cd_trigger trigger, cd_buckets buckets,
                        cd_message *message)
{
    cd_source_inputs *inputs = &pub->inputs;
    if (!prepare_update(pub, trigger, cd_budget_available_bits(&inputs->budget, buckets)))
        return false;
    const bool on_wire = inputs->config.accounting == CD_ACCOUNT_WIRE;
    if (!charge(pub, buckets, on_wire ? 8.0 * (double)pub->out.len : pub->update.model_bits)) {
        inputs->segment.drops += trigger == CD_ON_REQUEST;
        return false;
    }
    inputs->segment.full_digests += pub->update.full;
    inputs->segment.patches += !pub->update.full;
    return commit_update(pub, message);
}

/*
 * Sends the changes that are still pending for lack of requests. A busy node may use only the idle
 * bucket for this, since its controller relies on the request bucket.
 */
static bool flush(cd_publisher *pub, cd_message *message)
{
    if (pub->flush_at_ms == 0) {
        if (pub->kind->source->pending(pub->source)) {
            pub->flush_at_ms = pub->now_ms + FLUSH_MS;
            pub->requests_in_flush = 0;
        }
        return false;
    }
    if (pub->now_ms < pub->flush_at_ms)
        return false;
    const bool quiet = pub->requests_in_flush < QUIET_REQUESTS;
    pub->flush_at_ms = pub->now_ms + (pub->requests_in_flush ? FLUSH_MS / 2 : FLUSH_RETRY_MS);
    pub->requests_in_flush = 0;
    return send_update(pub, CD_ON_TIMER, quiet ? CD_BUCKET_BOTH : CD_BUCKET_IDLE, message);
}

static bool send_heartbeat(cd_publisher *pub, cd_message *message)
{
    const uint64_t period_ms = pub->inputs.config.heartbeat_ms;
    if (period_ms == 0 || pub->now_ms - pub->last_sent_ms < period_ms)
        return false;
    cd_buf_clear(&pub->out);
    cd_wire_put_heartbeat(&pub->out, &pub->stamp);
    if (pub->out.failed)
        return false;
    if (!charge(pub, CD_BUCKET_BOTH, 8.0 * (double)pub->out.len))
        return false;
    pub->inputs.segment.heartbeats++;
    return emit(pub, CD_MESSAGE_HEARTBEAT, message);
}

static void advance_clock(cd_publisher *pub, uint64_t caller_ms)
{
    if (pub->clock_set && caller_ms > pub->caller_ms) {
        pub->now_ms += caller_ms - pub->caller_ms;
        cd_budget_accrue_time(&pub->inputs.budget, caller_ms - pub->caller_ms);
    }
    pub->clock_set = true;
    pub->caller_ms = caller_ms;
}

bool cd_publisher_poll(cd_publisher *pub, uint64_t now_ms, cd_message *message)
{
    advance_clock(pub, now_ms);
    if (pub->requested) {
        pub->requested = false;
        if (send_update(pub, CD_ON_REQUEST, CD_BUCKET_REQUESTS, message))
            return true;
    }
    if (pub->purged && pub->kind->flushes_purges_early) {
        pub->purged = false;
        if (send_update(pub, CD_ON_PURGE, CD_BUCKET_BOTH, message))
            return true;
    }
    if (segment_is_over(pub))
        end_segment(pub);
    cd_follow_key_count(pub, false);
    /* Without heartbeats or an idle rate there is no timer: requests alone drive the link. */
    const cd_publisher_config *config = &pub->inputs.config;
    if (config->heartbeat_ms == 0 && config->idle_bytes_per_s <= 0)
        return false;
    if (flush(pub, message))
        return true;
    return send_heartbeat(pub, message);
}

bool cd_publisher_refresh(cd_publisher *pub, cd_message *message)
{
    cd_follow_key_count(pub, false);
    if (!pub->kind->source->pending(pub->source))
        return false;
    if (!prepare_update(pub, CD_ON_TIMER, HUGE_VAL))
        return false;
    return commit_update(pub, message);
}

bool cd_publisher_snapshot(const cd_publisher *pub, cd_buf *out)
{
    cd_buf body = {0};
    pub->kind->copy->encode(cd_published_copy(pub), &body);
    out->failed |= body.failed;
    cd_wire_put_full(out, pub->kind->id, &pub->stamp, pub->published_objects, &body);
    cd_buf_free(&body);
    return !out->failed;
}

bool cd_publisher_heartbeat(const cd_publisher *pub, cd_buf *out)
{
    cd_wire_put_heartbeat(out, &pub->stamp);
    return !out->failed;
}
