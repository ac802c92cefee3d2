/* The first stage of the pipeline: batches of requests, from the logs or from the generator. */
#ifndef REPLAY_REQUEST_STREAM_H
#define REPLAY_REQUEST_STREAM_H

#include "digest/replay/sim/config.h"
#include "digest/replay/sim/pipeline.h"
#include "digest/replay/sim/progress.h"

enum { BATCH_REQUESTS = 16384, SAMPLE_REQUESTS = 1000000 };

typedef struct batch {
    request requests[BATCH_REQUESTS];
    size_t count;
    uint64_t first;           /* how many requests came before */
    uint64_t mean_size_bytes; /* so far; it stands in where a line gives no size */
} batch;

static inline uint64_t batch_size_bytes(const batch *b, const request *r)
{
    return r->size_bytes ? r->size_bytes : b->mean_size_bytes;
}

typedef struct request_stream {
    const sim_config *config;
    trace *trace; /* NULL when generating */
    trace_summary generated;
    batch *batches; /* one for each slot */
    bool exhausted;
    uint64_t delivered;
    uint64_t *file_requests; /* how many each path has given */
    double size_sum_bytes;
    uint64_t sizes_seen;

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
