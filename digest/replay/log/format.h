/* Formats of logs and traces. Each is a file behind this interface. */
#ifndef REPLAY_FORMAT_H
#define REPLAY_FORMAT_H

#include "digest/util/slice.h"

/* One line, as far as its format tells. */
typedef struct record {
    slice object;     /* a URL or a key, as written */
    uint64_t block;   /* or else the first of `blocks` numbered objects */
    uint64_t blocks;  /* 0 unless the format numbers its objects */
    uint64_t time_ms; /* Unix time */
    slice method;     /* HTTP logs only */
    uint64_t status;
} record;

typedef struct format {
    const char *name;
    bool is_http; /* it has times, methods and statuses */
    /* Gets a trimmed line and a zeroed record. False if the line is not of this format. */
    bool (*parse)(slice line, record *out);
} format;

extern const format format_squid, format_combined, format_arc, format_keys;

/* In the order that detection prefers them, strictest first. NULL past the last. */
const format *format_at(size_t i);

#endif
