/* A stream of requests, read from logs or traces one after another. */
#ifndef REPLAY_TRACE_H
#define REPLAY_TRACE_H

#include "digest/key.h"
#include "digest/replay/log/format.h"

typedef struct request {
    cd_key key;
    uint64_t time_ms; /* since the first request; it never runs backwards */
} request;

typedef enum skip_reason { SKIP_MALFORMED, SKIP_METHOD, SKIP_STATUS, SKIP_REASONS } skip_reason;

const char *skip_reason_text(skip_reason reason);

typedef struct trace_summary {
    const format *format; /* of the first file */
    bool has_clock;
    uint64_t requests;
    uint64_t duration_ms;
    uint64_t skipped[SKIP_REASONS];
    uint64_t first_skipped_line[SKIP_REASONS];
} trace_summary;

typedef struct trace trace;

/*
 * `paths` must outlive the trace. A NULL `forced` detects each file's format. A `rate` above zero,
 * in requests a second, replaces the clock.
 */
trace *trace_open(char *const *paths, size_t count, const format *forced, double rate);
void trace_close(trace *t);

/* Fills `batch`, and gives fewer than `room` only at the end. */
bool trace_read(trace *t, request *batch, size_t room, size_t *got, cd_error *err);

const trace_summary *trace_summarise(const trace *t);

#endif
