/* The ARC traces: "start count ignored number" stands for `count` blocks from `start`. */
#include "digest/replay/log/format.h"

static line_kind parse(parser *p, slice line, record *out)
{
    (void)p;
    uint64_t ignored;
    const bool ok = slice_to_uint(slice_word(&line), 10, &out->block) &&
                    slice_to_uint(slice_word(&line), 10, &out->blocks) &&
                    slice_to_uint(slice_word(&line), 10, &ignored) &&
                    slice_to_uint(slice_word(&line), 10, &ignored) && line.len == 0;
    return ok && out->blocks > 0 && out->blocks <= MAX_BLOCKS ? LINE_RECORD : LINE_MALFORMED;
}

const format format_arc = {.name = "arc", .parse = parse};
