#include "digest/replay/sim/request_stream.h"

#include <stdlib.h>

#include "cabdigest/keyset.h"

bool stream_open(request_stream *s, const sim_config *config, cd_error *err)
{
    *s = (request_stream){.config = config, .bar = progress_start()};
    s->batches = calloc(PIPELINE_SLOTS, sizeof *s->batches);
    s->file_requests = calloc(config->path_count + 1, sizeof *s->file_requests);
    if (!s->batches || !s->file_requests)
        return CD_FAIL_MEMORY(err);
    s->generated = (trace_summary){
        .format_name = "generated", .has_clock = true, .has_sizes = true, .has_clients = true};
    if (config->workload.requests > 0)
        return true;
    s->trace = trace_new(&config->trace, config->paths, config->path_count, err);
    return s->trace != NULL;
}

void stream_close(request_stream *s)
{
    progress_erase(&s->bar);
    trace_free(s->trace);
    free(s->batches);
    free(s->file_requests);
    free(s->sample);
    census_free(&s->census);
}

const trace_summary *stream_summary(const request_stream *s)
{
    return s->trace ? trace_summarise(s->trace) : &s->generated;
}

static bool read_requests(request_stream *s, request *to, size_t room, size_t *got, cd_error *err)
{
    if (s->trace)
        return trace_read(s->trace, to, room, got, err);
    const workload *w = &s->config->workload;
    const double rate = s->config->trace.rate > 0 ? s->config->trace.rate : WORKLOAD_RATE;
    for (*got = 0; *got < room && s->generated.requests < w->requests; ++*got) {
        to[*got] = workload_request(w, rate, s->generated.requests++);
        s->generated.duration_ms = to[*got].time_ms;
    }
    return true;
}

bool stream_sample(request_stream *s, uint64_t *objects, cd_error *err)
{
    s->sample = calloc(SAMPLE_REQUESTS, sizeof *s->sample);
    if (!s->sample)
        return CD_FAIL_MEMORY(err);
    if (!read_requests(s, s->sample, SAMPLE_REQUESTS, &s->sample_count, err))
        return false;
    cd_keyset *seen = cd_keyset_new(0);
    bool ok = seen != NULL;
    for (size_t i = 0; ok && i < s->sample_count; i++)
        ok = cd_keyset_put(seen, &s->sample[i].key, CD_NEVER, &(bool){false}) != NULL;
    *objects = ok ? cd_keyset_count(seen) : 0;
    cd_keyset_free(seen);
    if (!ok)
        return CD_FAIL_MEMORY(err);
    return true;
}

static size_t take_from_sample(request_stream *s, request *to)
{
    if (!s->sample)
        return 0;
    const size_t left = s->sample_count - (size_t)s->delivered;
    const size_t count = left < BATCH_REQUESTS ? left : BATCH_REQUESTS;
    memcpy(to, s->sample + s->delivered, count * sizeof *to);
    if (count == left) {
        free(s->sample);
        s->sample = NULL;
    }
    return count;
}

static bool count_batch(request_stream *s, batch *b)
{
    if (!census_take(&s->census, b->requests, b->count))
        return false;
    if (s->config->path_count > 1) {
        for (const request *r = b->requests; r < b->requests + b->count; r++)
            s->file_requests[r->file]++;
    } else {
        s->file_requests[0] += b->count;
    }
    const census_totals *t = &s->census.totals;
    b->mean_size_bytes = t->sizes ? (uint64_t)(t->bytes / (double)t->sizes) : 0;
    b->mean_origin_ms = t->origin_times ? t->origin_sum_ms / (double)t->origin_times : 0;
    b->first = s->delivered;
    s->delivered += b->count;
    return true;
}

/* The reader is ahead of us by what is left of the sample. */
static double fraction_done(const request_stream *s)
{
    if (!s->trace)
        return (double)s->delivered / (double)s->config->workload.requests;
    const double read = (double)stream_summary(s)->requests;
    return read > 0 ? trace_progress(s->trace) * (double)s->delivered / read : 0;
}

bool stream_step(void *self, unsigned slot, cd_error *err)
{
    request_stream *s = self;
    batch *b = &s->batches[slot];
    const size_t sampled = take_from_sample(s, b->requests);
    size_t read = 0;
    if (!read_requests(s, b->requests + sampled, BATCH_REQUESTS - sampled, &read, err))
        return false;
    b->count = sampled + read;
    s->exhausted = b->count < BATCH_REQUESTS;
    if (!count_batch(s, b))
        return CD_FAIL_MEMORY(err);
    progress_show(&s->bar, fraction_done(s), s->delivered);
    return true;
}
