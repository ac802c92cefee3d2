/* Stock Squid's digest: 4 hashes, rebuilt and sent whole at a fixed period, under no budget. */
#include <math.h>

#include "digest/cab/cab.h"
#include "digest/cab/counting.h"
#include "digest/replay/sim/strategy.h"

enum { HASHES = 4, HEADER_BYTES = 128 };

typedef struct hourly {
    digest_params params;
    cd_counting *filter; /* committing it is as good as rebuilding a plain one */
    uint32_t objects;    /* what it is sized for */
    cd_keyset *keys;     /* where the capacity is in bytes, and the size follows their number */
    uint64_t period_ms;
    uint64_t period;
    traffic sent;

    /* Segments are as long as CAB's, to compare on equal terms. */
    uint64_t segment_requests;
    uint64_t requests_in_segment;
    double bytes_before_segment;
} hourly;

static void add_to_filter(void *filter, const cd_entry *entry)
{
    cd_counting_add(filter, &entry->key);
}

static bool size_for(hourly *h, uint32_t objects, cd_error *err)
{
    const double size_bits = fmin(ceil(h->params.config->hourly_bits * objects), UINT32_MAX);
    cd_counting_free(h->filter);
    h->filter = cd_counting_new((uint32_t)size_bits, HASHES);
    if (!h->filter)
        return CD_FAIL_MEMORY(err);
    for (unsigned shard = 0; h->keys && shard < CD_SHARDS; shard++)
        cd_keyset_visit(h->keys, shard, add_to_filter, h->filter);
    h->objects = objects;
    h->segment_requests = cd_cab_segment_requests(objects, 8 * h->params.budget_bytes);
    h->sent.tuning = (cd_tuning){.size_bits = (uint64_t)size_bits, .hashes = HASHES};
    return true;
}

static void stop(void *self)
{
    hourly *h = self;
    cd_counting_free(h->filter);
    cd_keyset_free(h->keys);
}

static bool start(void *self, const digest_params *params, cd_error *err)
{
    hourly *h = self;
    h->params = *params;
    h->period_ms = (uint64_t)round(1000 * params->config->hourly_period_s);
    if (!params->capacity.in_bytes)
        return size_for(h, (uint32_t)params->capacity.amount, err);
    h->keys = cd_keyset_new(0);
    if (!h->keys)
        return CD_FAIL_MEMORY(err);
    return size_for(h, 1, err);
}

/* Like Squid, it resizes only for a change of a tenth or more. */
static bool follow_count(hourly *h, cd_error *err)
{
    const double count = fmin(fmax((double)cd_keyset_count(h->keys), 1), CD_MAX_CAPACITY);
    if (fabs(count - h->objects) < h->objects / 10.0)
        return true;
    return size_for(h, (uint32_t)count, err);
}

static bool wait_until(void *self, uint64_t time_ms, cd_error *err)
{
    hourly *h = self;
    const uint64_t period = time_ms / h->period_ms;
    if (period == h->period)
        return true;
    if (h->keys && !follow_count(h, err))
        return false;
    cd_counting_commit(h->filter);
    double digest_bytes = (double)h->sent.tuning.size_bits / 8;
    if (!config_uses_model(h->params.config))
        digest_bytes = ceil(digest_bytes) + HEADER_BYTES;
    const double packets = ceil(digest_bytes / CD_PACKET_PAYLOAD_BYTES);
    digest_bytes += packets * (double)h->params.packet_overhead_bytes;
    h->sent.messages += period - h->period;
    h->sent.bytes += (double)(period - h->period) * digest_bytes;
    h->period = period;
    return true;
}

static bool test(const void *self, const cd_key *key)
{
    return cd_bloom_test(&((const hourly *)self)->filter->published, key);
}

static void end_segment(hourly *h)
{
    const double rate = (h->sent.bytes - h->bytes_before_segment) / (double)h->requests_in_segment;
    h->sent.worst_segment_bytes_per_request = fmax(h->sent.worst_segment_bytes_per_request, rate);
    h->bytes_before_segment = h->sent.bytes;
    h->requests_in_segment = 0;
}

static void remove_keys(void *self, const cd_key *keys, size_t count)
{
    hourly *h = self;
    for (size_t i = 0; i < count; i++) {
        cd_counting_remove(h->filter, &keys[i]);
        if (h->keys)
            cd_keyset_remove(h->keys, &keys[i], NULL);
    }
}

static bool observe(void *self, const served_request *served, cd_error *err)
{
    hourly *h = self;
    const cd_key *key = &served->request->key;
    remove_keys(h, served->victims, served->evictions);
    if (served->admitted) {
        cd_counting_add(h->filter, key);
        if (h->keys && !cd_keyset_put(h->keys, key, CD_NEVER, &(bool){false}))
            return CD_FAIL_MEMORY(err);
    }
    if (++h->requests_in_segment >= h->segment_requests)
        end_segment(h);
    return true;
}

static traffic finish(void *self)
{
    return ((const hourly *)self)->sent;
}

const digest_ops hourly_digest = {sizeof(hourly), start,   stop,        wait_until,
                                  test,           observe, remove_keys, finish};
