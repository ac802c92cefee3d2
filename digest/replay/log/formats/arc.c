/* The ARC traces: "start count ignored number" stands for `count` blocks from `start`. */
#include "digest/replay/log/fields/parser.h"

static line_kind parse(parser *p, slice line, record *out)
{
    (void)p;
    uint64_t numbers[4];
    for (size_t i = 0; i < 4; i++)
        if (!slice_to_uint(slice_word(&line), 10, &numbers[i]))
            return LINE_MALFORMED;
    out->block = numbers[0];
    out->blocks = numbers[1];
    const bool valid = line.len == 0 && out->blocks > 0 && out->blocks <= MAX_BLOCKS;
    return valid ? LINE_RECORD : LINE_MALFORMED;
}

const format format_arc = {.name = "arc", .labels = {[ROLE_URL] = "start, count"}, .parse = parse};
