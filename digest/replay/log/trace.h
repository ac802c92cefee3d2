/* A stream of requests, read from logs or traces. doc/logs.md says what is understood. */
#ifndef REPLAY_TRACE_H
#define REPLAY_TRACE_H

#include "digest/replay/log/request.h"
#include "digest/replay/log/settings.h"
#include "digest/replay/log/summary.h"

typedef struct trace trace;

/*
 * Looks at the start of every file, and fails if one cannot be read or if none has a request.
 * `settings` and `paths` must outlive the trace. "-" is standard input. Traces share no state, so
 * each thread may have its own.
 */
trace *trace_new(const trace_settings *settings, char *const *paths, size_t count, cd_error *err);
void trace_free(trace *t);

/* Fills `batch`, and gives fewer than `room` only at the end. */
bool trace_read(trace *t, request *batch, size_t room, size_t *got, cd_error *err);

/* From 0 to 1, or -1 if the input's length is unknown. */
double trace_progress(const trace *t);

const trace_summary *trace_summarise(const trace *t);

#endif
