/* Stock Squid's digest: 5 bits an object and 4 hashes, sent whole every hour, under no budget. */
#include <math.h>
#include <stdlib.h>

#include "digest/cab.h"
#include "digest/counting.h"
#include "digest/replay/strategy.h"

enum { BITS_PER_OBJECT = 5, HASHES = 4, PERIOD_MS = 3600000, HEADER_BYTES = 128 };

typedef struct hourly {
    cd_counting *filter; /* committing it is as good as rebuilding a plain one */
    uint64_t period;
    double digest_bytes;
    traffic sent;
    uint64_t segment_requests; /* CAB's T, to compare like with like */
    uint64_t requests;
    double bytes_before_segment;
} hourly;

static void *create(const strategy_params *params, cd_error *err)
{
    const uint32_t size_bits = BITS_PER_OBJECT * params->capacity;
    hourly *h = calloc(1, sizeof *h);
    if (!h || !(h->filter = cd_counting_new(size_bits, HASHES))) {
        free(h);
        cd_error_set(err, CD_NO_MEMORY, "out of memory");
        return NULL;
    }
    h->digest_bytes = size_bits / 8.0;
    if (params->accounting == CD_ACCOUNT_WIRE)
        h->digest_bytes = ceil(h->digest_bytes) + HEADER_BYTES;
    h->segment_requests = cd_cab_segment_requests(params->capacity, 8 * params->budget_bytes);
    h->sent.tuning = (cd_tuning){.size_bits = size_bits, .hashes = HASHES};
    return h;
}

static void destroy(void *self)
{
    cd_counting_free(((hourly *)self)->filter);
    free(self);
}

static bool step(void *self, const request *req, const cache_event *event, bool *said_yes,
                 cd_error *err)
{
    (void)err;
    hourly *h = self;
    const uint64_t period = req->time_ms / PERIOD_MS;
    if (period > h->period) {
        cd_counting_commit(h->filter);
        h->sent.bytes += (double)(period - h->period) * h->digest_bytes;
        h->period = period;
    }
    *said_yes = cd_bloom_test(&h->filter->published, &req->key);
    if (event->evicted)
        cd_counting_remove(h->filter, &event->victim);
    if (!event->hit)
        cd_counting_add(h->filter, &req->key);

    if (++h->requests % h->segment_requests == 0) {
        const double rate = (h->sent.bytes - h->bytes_before_segment) / (double)h->segment_requests;
        h->sent.worst_segment_bytes_per_request =
            fmax(h->sent.worst_segment_bytes_per_request, rate);
        h->bytes_before_segment = h->sent.bytes;
    }
    return true;
}

static traffic report(const void *self)
{
    return ((const hourly *)self)->sent;
}

const strategy strategy_hourly = {
    .needs_clock = true, .create = create, .destroy = destroy, .step = step, .report = report};
