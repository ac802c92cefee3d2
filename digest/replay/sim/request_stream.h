/* The first stage of the pipeline: batches of requests, from the logs or from the generator. */
#ifndef REPLAY_REQUEST_STREAM_H
#define REPLAY_REQUEST_STREAM_H

#include <math.h>

#include "digest/replay/sim/census.h"
#include "digest/replay/sim/config.h"
#include "digest/replay/sim/expiry_heap.h"
#include "digest/replay/sim/pipeline.h"
#include "digest/replay/sim/progress.h"

enum { BATCH_REQUESTS = 16384, SAMPLE_REQUESTS = 1000000 };

typedef struct batch {
    request requests[BATCH_REQUESTS];
    size_t count;
    uint64_t first;           /* how many requests came before */
    uint64_t mean_size_bytes; /* so far; it stands in where a line gives no size */
    double mean_origin_ms;    /* likewise */
} batch;

static inline uint64_t batch_size_bytes(const batch *b, const request *r)
{
    return r->size_bytes ? r->size_bytes : b->mean_size_bytes;
}

/* When a response to this request expires, if the origin sends it at `now_ms`. */
static inline uint64_t request_expires_ms(const sim_config *config, const request *r,
                                          uint64_t now_ms)
{
    if (r->caching.lifetime_s > 0)
        return now_ms + UINT64_C(1000) * r->caching.lifetime_s;
    return config->ttl_s > 0 ? now_ms + (uint64_t)llround(1000 * config->ttl_s) : NEVER_MS;
}

static inline double request_origin_s(const sim_config *config, const batch *b, const request *r)
{
    if (r->caching.origin_ms > 0)
        return r->caching.origin_ms / 1000.0;
    return is_given(config->origin_time_s) ? config->origin_time_s : b->mean_origin_ms / 1000;
}

typedef struct request_stream {
    const sim_config *config;
    trace *trace; /* NULL when generating */
    trace_summary generated;
    batch *batches; /* one for each slot */
    bool exhausted;
    uint64_t delivered;
    uint64_t *file_requests; /* how many each path has given */
    census census;

    request *sample; /* read ahead, and not yet all delivered */
    size_t sample_count;
    progress_bar bar;
} request_stream;

/* Close the stream whether or not this succeeds. */
bool stream_open(request_stream *s, const sim_config *config, cd_error *err);
void stream_close(request_stream *s);

const trace_summary *stream_summary(const request_stream *s);

/* Counts the objects among the first SAMPLE_REQUESTS. Only before the first step. */
bool stream_sample(request_stream *s, uint64_t *objects, cd_error *err);

stage_step stream_step;

#endif
