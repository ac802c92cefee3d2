#include "cabdigest/publisher.h"

#include <math.h>
#include <stdlib.h>

#include "digest/cab/cab.h"
#include "digest/core/kind.h"
#include "digest/core/wire.h"

enum {
    MIN_AUTO_CAPACITY = 1000,
    FLUSH_MS = 1000,      /* how long a change waits before the timer tries to send it */
    FLUSH_RETRY_MS = 250, /* and how often it tries after that */
    QUIET_REQUESTS = 10,  /* a node with fewer than this between two tries is quiet */
    MIN_SAMPLES = 1000,   /* for a segment to end by the clock */
    MIN_SEGMENT_DIGESTS = 4,
    SWEEP_SLOTS = 131072, /* examined by one call of cd_publisher_expire() */
};

struct cd_publisher {
    cd_source_inputs inputs;
    const cd_kind *kind;
    void *source;

    cd_stamp stamp;
    uint32_t published_objects;
    cd_update draft;
    cd_buf out;

    cd_tally past; /* all segments before this one */
    uint64_t segments;
    bool requested; /* since the kind last had the chance to send */
    bool purged;    /* likewise */
    unsigned sweep_shard;

    /* Our own clock: the caller's, less any steps back. */
    bool clock_set;
    uint64_t caller_ms;
    uint64_t now_ms;
    uint64_t segment_start_ms;
    uint64_t last_sent_ms;
    uint64_t flush_at_ms;       /* 0 while nothing is pending */
    uint64_t requests_in_flush; /* since that was set */
};

cd_publisher_config cd_publisher_defaults(void)
{
    return (cd_publisher_config){.strategy = "cab",
                                 .budget_bytes = 2.5,
                                 .idle_bytes_per_s = 64,
                                 .miss_penalty = 3,
                                 .segment_ms = 600000,
                                 .heartbeat_ms = 2000};
}

/* Terms: the budget and the capacity. */

static bool check_budget(double budget_bytes, double idle_bytes_per_s, cd_error *err)
{
    if (!(budget_bytes >= 0.001 && budget_bytes <= 1e9))
        return CD_FAIL(err, CD_INVALID, "the budget must be from 0.001 to 1e9 bytes a request");
    if (!(idle_bytes_per_s >= 0 && idle_bytes_per_s <= 1e12))
        return CD_FAIL(err, CD_INVALID, "the idle rate must be from 0 to 1e12 bytes a second");
    return true;
}

static bool check_config(const cd_publisher_config *config, cd_error *err)
{
    if (!cd_kind_named(config->strategy))
        return CD_FAIL(err, CD_INVALID, "there is no strategy \"%s\"", config->strategy);
    if (config->capacity > CD_MAX_CAPACITY)
        return CD_FAIL(err, CD_INVALID, "the capacity must be at most %d", CD_MAX_CAPACITY);
    if (!(config->miss_penalty >= 1 && isfinite(config->miss_penalty)))
        return CD_FAIL(err, CD_INVALID, "the miss penalty must be at least 1");
    if ((config->static_size_bits == 0) != (config->static_interval == 0))
        return CD_FAIL(err, CD_INVALID, "a static configuration needs both a size and an interval");
    return check_budget(config->budget_bytes, config->idle_bytes_per_s, err);
}

static void set_terms(cd_source_inputs *inputs, uint64_t capacity)
{
    cd_budget *budget = &inputs->budget;
    inputs->capacity = (uint32_t)(capacity < CD_MAX_CAPACITY ? capacity : CD_MAX_CAPACITY);
    budget->request_bits = 8 * inputs->config.budget_bytes;
    budget->idle_bits_per_s = 8 * inputs->config.idle_bytes_per_s;
    budget->segment_requests = cd_cab_segment_requests(inputs->capacity, budget->request_bits);
    budget->burst_bits =
        2 * (CD_CAB_MAX_BITS_PER_OBJECT * inputs->capacity + 8.0 * CD_WIRE_FULL_FRAMING_BYTES);
    budget->prepaid = inputs->config.accounting == CD_ACCOUNT_MODEL;
}

static void change_terms(cd_publisher *pub, uint64_t capacity)
{
    const uint32_t old_capacity = pub->inputs.capacity;
    set_terms(&pub->inputs, capacity);
    pub->kind->source->retune(pub->source, old_capacity);
}

/*
 * Each change of capacity costs a full digest. So within a segment it follows only a large move of
 * the live count, leaving room to grow; between segments it settles on the count.
 */
static void follow_count(cd_publisher *pub, bool between_segments)
{
    if (pub->inputs.config.capacity != CD_CAPACITY_AUTO)
        return;
    const uint64_t capacity = pub->inputs.capacity;
    const uint64_t live = cd_keyset_count(pub->inputs.keys);
    const uint64_t count = live > MIN_AUTO_CAPACITY ? live : MIN_AUTO_CAPACITY;
    if (count > capacity + capacity / 4 && capacity < CD_MAX_CAPACITY)
        change_terms(pub, count + count / 4);
    else if (between_segments ? count > capacity + capacity / 10 || count < capacity - capacity / 10
                              : count < capacity / 4)
        change_terms(pub, count);
}

bool cd_publisher_set_budget(cd_publisher *pub, double budget_bytes, double idle_bytes_per_s,
                             cd_error *err)
{
    if (!check_budget(budget_bytes, idle_bytes_per_s, err))
        return false;
    cd_budget *budget = &pub->inputs.budget;
    const double ratio = budget_bytes / pub->inputs.config.budget_bytes;
    budget->segment_spent_bits *= ratio; /* the segment has used the same share of the new one */
    budget->accrued_bits *= fmin(ratio, 1);
    pub->inputs.config.budget_bytes = budget_bytes;
    pub->inputs.config.idle_bytes_per_s = idle_bytes_per_s;
    change_terms(pub, pub->inputs.capacity);
    return true;
}

/* Life cycle. */

static const void *published(const cd_publisher *pub)
{
    return pub->kind->source->published(pub->source);
}

cd_publisher *cd_publisher_new(const cd_publisher_config *config, cd_error *err)
{
    if (!check_config(config, err))
        return NULL;
    cd_publisher *pub = calloc(1, sizeof *pub);
    if (pub) {
        pub->kind = cd_kind_named(config->strategy);
        pub->inputs.config = *config;
        pub->inputs.config.strategy = pub->kind->strategy;
        set_terms(&pub->inputs, config->capacity ? config->capacity : MIN_AUTO_CAPACITY);
        pub->inputs.keys = cd_keyset_new(config->epoch);
        pub->source = pub->inputs.keys ? pub->kind->source->create(&pub->inputs) : NULL;
    }
    if (!pub || !pub->source) {
        cd_publisher_free(pub);
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    pub->stamp = (cd_stamp){.epoch = config->epoch, .sum = pub->kind->copy->sum(published(pub))};
    return pub;
}

void cd_publisher_free(cd_publisher *pub)
{
    if (!pub)
        return;
    if (pub->source)
        pub->kind->source->destroy(pub->source);
    cd_keyset_free(pub->inputs.keys);
    cd_buf_free(&pub->draft.body);
    cd_buf_free(&pub->out);
    free(pub);
}

/* Events. */

bool cd_publisher_add(cd_publisher *pub, const cd_key *key, uint32_t expires)
{
    bool added;
    cd_entry *entry = cd_keyset_put(pub->inputs.keys, key, expires, &added);
    if (entry && added)
        pub->kind->source->add(pub->source, entry);
    return entry != NULL;
}

bool cd_publisher_remove(cd_publisher *pub, const cd_key *key, cd_removal why)
{
    cd_entry entry;
    if (!cd_keyset_remove(pub->inputs.keys, key, &entry))
        return false;
    pub->kind->source->remove(pub->source, &entry, why);
    pub->purged |= why != CD_EVICTED;
    return true;
}

void cd_publisher_request(cd_publisher *pub, const cd_key *key, cd_outcome outcome)
{
    cd_entry *entry = cd_keyset_find(pub->inputs.keys, key);
    const bool advertised = cd_publisher_advertises(pub, key);
    const bool hit = entry && outcome != CD_MISS;
    cd_tally *segment = &pub->inputs.segment;
    segment->requests++;
    segment->hits += hit;
    segment->false_negatives += hit & !advertised;
    /*
     * Only errors that the controller can cure are counted. A hit on something outside the set is
     * not one, and a miss on something inside it was logged after its own admission.
     */
    segment->false_positives += advertised & !entry & (outcome != CD_HIT);

    cd_budget_earn_request(&pub->inputs.budget);
    pub->kind->source->request(pub->source, key, hit ? entry : NULL);
    pub->requested = true;
    pub->requests_in_flush++;
}

void cd_publisher_prefetch(const cd_publisher *pub, const cd_key *keys, size_t count)
{
    cd_keyset_prefetch(pub->inputs.keys, keys, count);
    if (pub->kind->source->prefetch)
        pub->kind->source->prefetch(pub->source, keys, count);
}

static void on_expired(void *context, const cd_entry *entry)
{
    cd_publisher *pub = context;
    pub->kind->source->remove(pub->source, entry, CD_EXPIRED);
    pub->purged = true;
}

void cd_publisher_expire(cd_publisher *pub, uint32_t unix_time)
{
    for (size_t shards = 0, slots = 0; shards < CD_SHARDS && slots < SWEEP_SLOTS; shards++) {
        slots += cd_keyset_expire(pub->inputs.keys, pub->sweep_shard, unix_time, on_expired, pub);
        pub->sweep_shard = (pub->sweep_shard + 1) % CD_SHARDS;
    }
}

bool cd_publisher_work(cd_publisher *pub)
{
    return pub->kind->source->work(pub->source);
}

/* Segments. */

static cd_tally sum_of(cd_tally a, const cd_tally *b)
{
    a.requests += b->requests;
    a.hits += b->hits;
    a.false_positives += b->false_positives;
    a.false_negatives += b->false_negatives;
    a.full_digests += b->full_digests;
    a.patches += b->patches;
    a.heartbeats += b->heartbeats;
    a.drops += b->drops;
    a.sent_bits += b->sent_bits;
    a.idle_bits += b->idle_bits;
    return a;
}

/* Enough to trust the error rates, and to pay for the resize that may follow from them. */
static bool has_enough_samples(const cd_publisher *pub)
{
    const uint64_t requests = pub->inputs.segment.requests;
    const double digest_bits = (double)pub->kind->copy->shape(published(pub)).size_bits;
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
           cd_budget_settled(&inputs->budget, inputs->segment.requests);
}

static void end_segment(cd_publisher *pub)
{
    cd_source_inputs *inputs = &pub->inputs;
    if (inputs->config.on_segment) {
        const cd_tuning used = pub->kind->source->tuning(pub->source);
        inputs->config.on_segment(inputs->config.context, &inputs->segment, &used);
    }
    pub->kind->source->end_segment(pub->source);
    pub->past = sum_of(pub->past, &inputs->segment);
    inputs->segment = (cd_tally){0};
    pub->segments++;
    pub->segment_start_ms = pub->now_ms;
    cd_budget_start_segment(&inputs->budget);
    follow_count(pub, true);
}

/* Messages. */

static bool pay(cd_publisher *pub, cd_purse purse, double bits)
{
    cd_source_inputs *inputs = &pub->inputs;
    const double idle_before = inputs->budget.idle_bits;
    if (!cd_budget_spend(&inputs->budget, purse, bits))
        return false;
    inputs->segment.sent_bits += bits;
    inputs->segment.idle_bits += idle_before - inputs->budget.idle_bits;
    return true;
}

static bool hand_over(cd_publisher *pub, cd_message_type type, cd_message *message)
{
    pub->last_sent_ms = pub->now_ms;
    *message = (cd_message){type, pub->out.data, pub->out.len, pub->stamp.version, &pub->out};
    return true;
}

/* Asks the kind for an update, and frames it in `out`. */
static bool draft_update(cd_publisher *pub, cd_trigger trigger, double available_bits)
{
    cd_update *draft = &pub->draft;
    draft->available_bits = available_bits;
    draft->full = draft->dropped = false;
    if (!pub->kind->source->draft(pub->source, trigger, draft)) {
        pub->inputs.segment.drops += draft->dropped;
        return false;
    }
    cd_buf_clear(&pub->out);
    pub->out.failed = draft->body.failed;
    if (draft->full) {
        const cd_stamp next = {.epoch = pub->stamp.epoch, .version = pub->stamp.version + 1};
        cd_wire_put_full(&pub->out, pub->kind->id, &next,
                         (uint32_t)cd_keyset_count(pub->inputs.keys), &draft->body);
    } else {
        cd_wire_put_patch(&pub->out, &pub->stamp, &draft->body);
    }
    cd_buf_clear(&draft->body);
    return !pub->out.failed;
}

static bool commit_update(cd_publisher *pub, cd_message *message)
{
    pub->kind->source->commit(pub->source);
    pub->stamp.version++;
    pub->stamp.sum = pub->kind->copy->sum(published(pub));
    pub->published_objects = (uint32_t)cd_keyset_count(pub->inputs.keys);
    if (!pub->kind->source->pending(pub->source))
        pub->flush_at_ms =
            0; /* or a trickle of updates would put off for ever what they leave out */
    return hand_over(pub, pub->draft.full ? CD_MESSAGE_FULL : CD_MESSAGE_PATCH, message);
}

static bool send_update(cd_publisher *pub, cd_trigger trigger, cd_purse purse, cd_message *message)
{
    cd_source_inputs *inputs = &pub->inputs;
    if (!draft_update(pub, trigger, cd_budget_available_bits(&inputs->budget, purse)))
        return false;
    const bool on_wire = inputs->config.accounting == CD_ACCOUNT_WIRE;
    if (!pay(pub, purse, on_wire ? 8.0 * (double)pub->out.len : pub->draft.model_bits)) {
        inputs->segment.drops += trigger == CD_ON_REQUEST;
        return false;
    }
    ++*(pub->draft.full ? &inputs->segment.full_digests : &inputs->segment.patches);
    return commit_update(pub, message);
}

/*
 * Sends changes that requests have been too few to send. A busy node may use only the idle purse
 * for this, since its controller has plans for the rest.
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
    return send_update(pub, CD_ON_TIMER, quiet ? CD_PURSE_BOTH : CD_PURSE_IDLE, message);
}

static bool beat(cd_publisher *pub, cd_message *message)
{
    const uint64_t period_ms = pub->inputs.config.heartbeat_ms;
    if (period_ms == 0 || pub->now_ms - pub->last_sent_ms < period_ms)
        return false;
    cd_buf_clear(&pub->out);
    if (!cd_publisher_heartbeat(pub, &pub->out) ||
        !pay(pub, CD_PURSE_BOTH, 8.0 * (double)pub->out.len))
        return false;
    pub->inputs.segment.heartbeats++;
    return hand_over(pub, CD_MESSAGE_HEARTBEAT, message);
}

static void advance_clock(cd_publisher *pub, uint64_t caller_ms)
{
    if (pub->clock_set && caller_ms > pub->caller_ms) {
        pub->now_ms += caller_ms - pub->caller_ms;
        cd_budget_earn_time(&pub->inputs.budget, caller_ms - pub->caller_ms);
    }
    pub->clock_set = true;
    pub->caller_ms = caller_ms;
}

bool cd_publisher_poll(cd_publisher *pub, uint64_t now_ms, cd_message *message)
{
    advance_clock(pub, now_ms);
    if (pub->requested) {
        pub->requested = false;
        if (send_update(pub, CD_ON_REQUEST, CD_PURSE_REQUESTS, message))
            return true;
    }
    if (pub->purged) {
        pub->purged = false;
        if (pub->kind->flushes_purges_early &&
            send_update(pub, CD_ON_PURGE, CD_PURSE_BOTH, message))
            return true;
    }
    if (segment_is_over(pub))
        end_segment(pub);
    follow_count(pub, false);
    /* Without heartbeats or an idle rate there is no timer: requests alone drive the link. */
    const cd_publisher_config *config = &pub->inputs.config;
    if (config->heartbeat_ms == 0 && config->idle_bytes_per_s <= 0)
        return false;
    return flush(pub, message) || beat(pub, message);
}

bool cd_publisher_refresh(cd_publisher *pub, cd_message *message)
{
    follow_count(pub, false);
    return pub->kind->source->pending(pub->source) && draft_update(pub, CD_ON_TIMER, HUGE_VAL) &&
           commit_update(pub, message);
}

bool cd_publisher_snapshot(const cd_publisher *pub, cd_buf *out)
{
    cd_buf body = {0};
    pub->kind->copy->encode(published(pub), &body);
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

/* Looking inside. */

bool cd_publisher_advertises(const cd_publisher *pub, const cd_key *key)
{
    return pub->kind->copy->test(published(pub), key);
}

const cd_keyset *cd_publisher_keys(const cd_publisher *pub)
{
    return pub->inputs.keys;
}

cd_publisher_status cd_publisher_describe(const cd_publisher *pub)
{
    return (cd_publisher_status){
        .strategy = pub->kind->strategy,
        .stamp = pub->stamp,
        .objects = cd_keyset_count(pub->inputs.keys),
        .capacity = pub->inputs.capacity,
        .tuning = pub->kind->source->tuning(pub->source),
        .pending = pub->kind->source->pending(pub->source),
        .segments = pub->segments,
        .segment_requests = pub->inputs.budget.segment_requests,
        .segment = pub->inputs.segment,
        .total = sum_of(pub->past, &pub->inputs.segment),
    };
}

/* Saved state: the kind's id, the capacity, the segment's evidence so far, then the kind's own. */

bool cd_publisher_save(const cd_publisher *pub, cd_buf *out)
{
    const cd_tally *segment = &pub->inputs.segment;
    cd_buf_put_uint(out, pub->kind->id, 1);
    cd_buf_put_uint(out, pub->inputs.capacity, 4);
    cd_buf_put_uint(out, segment->requests, 8);
    cd_buf_put_uint(out, segment->hits, 8);
    cd_buf_put_uint(out, segment->false_positives, 8);
    cd_buf_put_uint(out, segment->false_negatives, 8);
    pub->kind->source->save(pub->source, out);
    return !out->failed;
}

bool cd_publisher_restore(cd_publisher *pub, cd_span saved, cd_error *err)
{
    const uint64_t id = cd_span_uint(&saved, 1);
    const uint64_t capacity = cd_span_uint(&saved, 4);
    cd_tally segment = {0};
    segment.requests = cd_span_uint(&saved, 8);
    segment.hits = cd_span_uint(&saved, 8);
    segment.false_positives = cd_span_uint(&saved, 8);
    segment.false_negatives = cd_span_uint(&saved, 8);
    if (saved.failed || capacity == 0 || capacity > CD_MAX_CAPACITY)
        return CD_FAIL(err, CD_CORRUPT, "the controller's saved state is damaged");
    if (id != pub->kind->id)
        return true;
    if (pub->inputs.config.capacity == CD_CAPACITY_AUTO)
        change_terms(pub, capacity);
    if (!pub->kind->source->restore(pub->source, saved))
        return CD_FAIL(err, CD_CORRUPT, "the controller's saved state is damaged");
    pub->inputs.segment = segment;
    return true;
}
