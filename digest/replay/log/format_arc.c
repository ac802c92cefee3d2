/* The ARC traces: "start count ignored number" stands for `count` blocks from `start`. */
#include "digest/replay/log/format.h"

enum { MAX_BLOCKS = 1 << 20 };

static bool parse(slice line, record *out)
{
    uint64_t ignored;
    return slice_to_uint(slice_word(&line), 10, &out->block) &&
           slice_to_uint(slice_word(&line), 10, &out->blocks) &&
           slice_to_uint(slice_word(&line), 10, &ignored) &&
           slice_to_uint(slice_word(&line), 10, &ignored) && line.len == 0 && out->blocks > 0 &&
           out->blocks <= MAX_BLOCKS;
}

const format format_arc = {.name = "arc", .parse = parse};
