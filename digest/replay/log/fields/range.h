/* The part of an object that a 206 carried. */
#ifndef REPLAY_RANGE_H
#define REPLAY_RANGE_H

#include "digest/replay/log/fields/scan.h"

typedef enum range_kind {
    RANGE_NONE,
    RANGE_CLOSED,
    RANGE_OPEN,     /* from `first` to the object's end */
    RANGE_UNPLACED, /* a suffix, or several ranges: `first` is a hash of the text */
} range_kind;

typedef struct byte_range {
    range_kind kind;
    uint64_t first;
    uint64_t last;
    uint64_t object_bytes; /* 0 unless a Content-Range gives it */
} byte_range;

/* Takes a Range or a Content-Range, with or without its "bytes". */
byte_range range_parse(slice text);

/* Takes the two offsets, as CloudFront logs them. */
byte_range range_of_offsets(slice first, slice last);

/* The first Range or Content-Range value anywhere in the text, or an empty slice. */
slice range_find(slice text);

#endif
