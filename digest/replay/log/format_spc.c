/*
 * The UMass storage traces, in the Storage Performance Council's format:
 *
 *   unit,block,bytes,R or W,seconds[,...]
 *
 * As in the CAB paper's simulator, a read is a request for each of its blocks, and all units share
 * one numbering.
 */
#include "digest/replay/log/format.h"

enum { BLOCK_BYTES = 512 };

static slice take_cell(slice *rest)
{
    return slice_trim(slice_until(rest, ','));
}

static line_kind parse(parser *p, slice line, record *out)
{
    (void)p;
    uint64_t unit;
    uint64_t bytes;
    if (!slice_to_uint(take_cell(&line), 10, &unit) ||
        !slice_to_uint(take_cell(&line), 10, &out->block) ||
        !slice_to_uint(take_cell(&line), 10, &bytes) || bytes / BLOCK_BYTES >= MAX_BLOCKS)
        return LINE_MALFORMED;
    const slice opcode = take_cell(&line);
    const int action = opcode.len == 1 ? opcode.at[0] | 0x20 : 0;
    if ((action != 'r' && action != 'w') ||
        !timestamp_parse_seconds(take_cell(&line), &out->time_ms))
        return LINE_MALFORMED;
    out->blocks = (bytes + BLOCK_BYTES - 1) / BLOCK_BYTES;
    out->size_bytes = BLOCK_BYTES;
    out->has_time = out->has_size = true;
    return action == 'w' ? LINE_WRITE : out->blocks > 0 ? LINE_RECORD : LINE_OTHER;
}

const format format_spc = {.name = "spc", .parse = parse};
