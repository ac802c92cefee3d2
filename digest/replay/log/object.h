/* From a log's record to the objects that a cache would store: a URL, a range of it, or slices. */
#ifndef REPLAY_OBJECT_H
#define REPLAY_OBJECT_H

#include "cabdigest/buf.h"
#include "digest/replay/log/url_forms.h"

/* What a file's URLs were like, for the warnings. */
typedef struct url_counters {
    uint64_t bare_queries; /* absolute URLs that end at their "?", while none has had a query */
    bool has_queries;
    uint64_t paths;        /* that have no host */
    uint64_t dropped_host; /* a hash of the first that URLS_WITHOUT_HOST took off, or 0 */
    bool dropped_several;
} url_counters;

/* Puts together a URL that came in parts, in `buffer` if need be, as an absolute URL has it. */
slice object_url(const record *rec, url_policy policy, cd_buf *buffer, url_counters *counters);

/* The slices of one response that have yet to be requested. */
typedef struct slice_run {
    uint64_t next;
    uint64_t left;
    uint64_t last_bytes; /* the size of the last; the others are whole */
} slice_run;

/* `range` is NULL for a whole response. False if it has no known place, and so stays one object. */
bool object_slices(const record *rec, const byte_range *range, uint64_t slice_bytes,
                   slice_run *out);

#endif
