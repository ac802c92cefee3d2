/* The requests of one file, in time order. */
#ifndef REPLAY_SOURCE_H
#define REPLAY_SOURCE_H

#include "digest/replay/log/object.h"
#include "digest/replay/log/reader.h"
#include "digest/replay/log/reorder.h"
#include "digest/replay/log/summary.h"

/* Counts of the problems found in a file so far. */
typedef struct file_counters {
    skipped_lines skips[SKIP_REASONS];
    uint64_t records;        /* that are requests, in an HTTP log */
    uint64_t sized;          /* of those, with a size above zero */
    uint64_t unplaced_parts; /* 206s without a range */
    uint64_t repeated_ids;   /* rows with the id and the URL of a recent one */
    url_counters urls;
    uint64_t late; /* requests too far out of order to be put back */
} file_counters;

enum { RECENT_IDS = 256 };

typedef struct source {
    const char *name;
    uint16_t index;
    reader reader; /* closed at the end of the file */
    file_counters counters;
    record record;
    uint64_t blocks_left; /* of the record */
    uint64_t slice_bytes;
    slice_run slices; /* of the record */
    request sliced;   /* the record as one request */
    cd_buf url;
    uint32_t recent_ids[RECENT_IDS];
    log_reading reading; /* set by the first request */
    reorder_buffer reorder;
    uint64_t clock; /* the time last given */
} source;

/*
 * Its requests get `index` as their file. `s` must be zeroed, and closed even if this fails. `path`
 * must outlive the source and its counters.
 */
bool source_open(source *s, const char *path, uint16_t index, const trace_settings *settings,
                 cd_error *err);
void source_close(source *s);

/*
 * Fills `batch`, and gives fewer than `room` only at the end. Times are the file's own, or, if it
 * has none, the count of requests so far.
 */
bool source_read(source *s, request *batch, size_t room, size_t *got, cd_error *err);

#endif
