/* Cuts a stream that arrives in pieces into lines, in bounded memory. */
#ifndef UTIL_SPLITTER_H
#define UTIL_SPLITTER_H

#include "cabdigest/buf.h"
#include "digest/core/slice.h"

/* Room for the longest URL that a proxy accepts, with every byte escaped. */
enum { MAX_STREAM_LINE_BYTES = 256 << 10 };

/* All zeros is a new one. */
typedef struct splitter {
    cd_buf partial;
    bool overlong;
    bool delivered; /* `partial` was the last line given */
} splitter;

typedef enum split_result {
    SPLIT_NEED_MORE, /* `piece` is used up */
    SPLIT_LINE,
    SPLIT_OVERLONG, /* `line` is the start of one past the limit; the rest will be dropped */
} split_result;

/* Takes the next line off `piece`. The line is trimmed, and valid until the next call. */
split_result splitter_next(splitter *s, slice *piece, slice *line);

void splitter_free(splitter *s);

#endif
