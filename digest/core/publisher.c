/* A publisher's life cycle: its configuration, capacity and budget, and its saved state. */
#include <math.h>
#include <stdlib.h>

#include "digest/core/publisher_state.h"
#include "digest/core/wire.h"

enum { MIN_AUTO_CAPACITY = 1000 };

cd_publisher_config cd_publisher_defaults(void)
{
    return (cd_publisher_config){.strategy = "cab",
                                 .budget_bytes = 2.5,
                                 .idle_bytes_per_s = 64,
                                 .miss_penalty = 3,
                                 .segment_ms = 600000,
                                 .heartbeat_ms = 2000};
}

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
    if (config->capacity > CD_MAX_CAPACITY)
        return CD_FAIL(err, CD_INVALID, "the capacity must be at most %d", CD_MAX_CAPACITY);
    if (!(config->miss_penalty >= 1 && isfinite(config->miss_penalty)))
        return CD_FAIL(err, CD_INVALID, "the miss penalty must be at least 1");
    if ((config->static_size_bits == 0) != (config->static_interval == 0))
        return CD_FAIL(err, CD_INVALID, "a static configuration needs both a size and an interval");
    return check_budget(config->budget_bytes, config->idle_bytes_per_s, err);
}

static void set_capacity(cd_source_inputs *inputs, uint64_t capacity)
{
    cd_budget *budget = &inputs->budget;
    inputs->capacity = (uint32_t)(capacity < CD_MAX_CAPACITY ? capacity : CD_MAX_CAPACITY);
    budget->request_bits = 8 * inputs->config.budget_bytes;
    budget->idle_bits_per_s = 8 * inputs->config.idle_bytes_per_s;
    /* However small the cache, a segment must pay for some packets. */
    const double packet_objects = ceil(budget->packet_bits / CD_MAX_BITS_PER_OBJECT);
    budget->segment_requests = cd_budget_segment_requests(
        (uint32_t)fmax(inputs->capacity, packet_objects), budget->request_bits);
    const double largest_bits =
        CD_MAX_BITS_PER_OBJECT * inputs->capacity + 8.0 * CD_WIRE_FULL_FRAMING_BYTES;
    budget->burst_bits = 2 * cd_budget_price_bits(budget, largest_bits);
    budget->prepaid = inputs->config.accounting == CD_ACCOUNT_MODEL;
}

static void change_capacity(cd_publisher *pub, uint64_t capacity)
{
    const uint32_t old_capacity = pub->inputs.capacity;
    set_capacity(&pub->inputs, capacity);
    pub->kind->source->retune(pub->source, old_capacity);
}

/*
 * Each change of capacity costs a full digest. So within a segment, an automatic capacity follows
 * only a large change in the number of keys. Between segments it follows a change of a tenth.
 */
void cd_follow_key_count(cd_publisher *pub, bool between_segments)
{
    if (pub->inputs.config.capacity != CD_CAPACITY_AUTO)
        return;
    const uint64_t capacity = pub->inputs.capacity;
    const uint64_t live = cd_keyset_count(pub->inputs.keys);
    const uint64_t count = live > MIN_AUTO_CAPACITY ? live : MIN_AUTO_CAPACITY;
    const bool drifted = count > capacity + capacity / 10 || count < capacity - capacity / 10;
    if (count > capacity + capacity / 4 && capacity < CD_MAX_CAPACITY)
        change_capacity(pub, count + count / 4);
    else if (between_segments ? drifted : count < capacity / 4)
        change_capacity(pub, count);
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
    change_capacity(pub, pub->inputs.capacity);
    return true;
}

bool cd_publisher_set_packet_overhead(cd_publisher *pub, uint32_t bytes, cd_error *err)
{
    if (bytes > CD_MAX_PACKET_OVERHEAD)
        return CD_FAIL(err, CD_INVALID, "the packet overhead must be from 0 to %d bytes",
                       CD_MAX_PACKET_OVERHEAD);
    if (bytes > 0 && pub->inputs.config.accounting == CD_ACCOUNT_MODEL)
        return CD_FAIL(err, CD_INVALID,
                       "the paper's accounting has no packets; a packet overhead needs wire "
                       "accounting");
    if (8 * bytes == (uint32_t)pub->inputs.budget.packet_bits)
        return true;
    pub->inputs.budget.packet_bits = 8.0 * bytes;
    change_capacity(pub, pub->inputs.capacity);
    return true;
}

void cd_publisher_set_readers(cd_publisher *pub, uint32_t readers)
{
    pub->readers = readers > 1 ? readers : 1;
    if (pub->readers <= pub->inputs.readers)
        return;
    pub->inputs.readers = pub->readers;
    pub->kind->source->retune(pub->source, pub->inputs.capacity);
}

cd_publisher *cd_create_publisher(const cd_kind *kind, const cd_publisher_config *config,
                                  cd_error *err)
{
    if (!check_config(config, err))
        return NULL;
    cd_publisher *pub = calloc(1, sizeof *pub);
    if (pub) {
        pub->kind = kind;
        pub->readers = pub->inputs.readers = 1;
        pub->inputs.config = *config;
        pub->inputs.config.strategy = pub->kind->strategy;
        set_capacity(&pub->inputs, config->capacity ? config->capacity : MIN_AUTO_CAPACITY);
        pub->inputs.keys = cd_keyset_new(config->epoch);
        if (pub->inputs.keys)
            pub->source = kind->source->create(&pub->inputs);
    }
    if (!pub || !pub->source) {
        cd_publisher_free(pub);
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    pub->stamp =
        (cd_stamp){.epoch = config->epoch, .sum = pub->kind->copy->sum(cd_published_copy(pub))};
    return pub;
}

void cd_publisher_free(cd_publisher *pub)
{
    if (!pub)
        return;
    if (pub->source)
        pub->kind->source->destroy(pub->source);
    cd_keyset_free(pub->inputs.keys);
    cd_buf_free(&pub->update.body);
    cd_buf_free(&pub->out);
    free(pub);
}

/* Saved state: the kind's id, the capacity, the segment's counters so far, then the kind's own. */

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
        change_capacity(pub, capacity);
    if (!pub->kind->source->restore(pub->source, saved))
        return CD_FAIL(err, CD_CORRUPT, "the controller's saved state is damaged");
    /* The totals are this publisher's own, so they start lower by that much, modulo 2^64. */
    pub->past = cd_add_counters(pub->past, &pub->inputs.segment);
    pub->past.requests -= segment.requests;
    pub->past.hits -= segment.hits;
    pub->past.false_positives -= segment.false_positives;
    pub->past.false_negatives -= segment.false_negatives;
    pub->inputs.segment = segment;
    return true;
}
