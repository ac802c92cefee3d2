/* The requests of one file, in time order. */
#ifndef REPLAY_SOURCE_H
#define REPLAY_SOURCE_H

#include "digest/replay/log/reader.h"

/* What reading a file has turned up so far, other than requests. */
typedef struct file_tally {
    skipped_lines skips[SKIP_REASONS];
    uint64_t bare_queries; /* absolute URLs that end at their "?", while none has had a query */
    bool has_queries;
    uint64_t late; /* requests too far out of order to be put back */
} file_tally;

typedef struct source source;

/* Its requests get `index` as their file. `path` must outlive the source and its tally. */
source *source_open(const char *path, uint16_t index, const trace_settings *settings,
                    cd_error *err);
void source_close(source *s);

/*
 * Fills `batch`, and gives fewer than `room` only at the end. Times are the file's own, or, if it
 * has none, the count of requests so far.
 */
bool source_read(source *s, request *batch, size_t room, size_t *got, cd_error *err);

const file_traits *source_traits(const source *s);
const file_tally *source_tally(const source *s);
double source_progress(const source *s);

#endif
