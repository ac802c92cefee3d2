/*
 * The UMass storage traces, in the Storage Performance Council's format:
 *
 *   unit,block,bytes,R or W,seconds[,...]
 *
 * As in the CAB paper's simulator, a read is a request for each of its blocks, and all units share
 * one numbering.
 */
#include "digest/replay/log/fields/parser.h"

enum { BLOCK_BYTES = 512 };

enum { UNIT, BLOCK, BYTES, OPCODE, TIME, CELLS };

static line_kind parse(parser *p, slice line, record *out)
{
    (void)p;
    slice cell[CELLS];
    for (size_t i = 0; i < CELLS; i++)
        cell[i] = slice_trim(slice_until(&line, ','));
    uint64_t number[OPCODE];
    for (size_t i = 0; i < OPCODE; i++)
        if (!slice_to_uint(cell[i], 10, &number[i]))
            return LINE_MALFORMED;
    const uint64_t bytes = number[BYTES];
    const int action = cell[OPCODE].len == 1 ? cell[OPCODE].at[0] | 0x20 : 0;
    if (bytes / BLOCK_BYTES >= MAX_BLOCKS || (action != 'r' && action != 'w'))
        return LINE_MALFORMED;
    if (!timestamp_parse_seconds(cell[TIME], &out->time_ms))
        return LINE_MALFORMED;
    out->block = number[BLOCK];
    out->blocks = (bytes + BLOCK_BYTES - 1) / BLOCK_BYTES;
    out->size_bytes = BLOCK_BYTES;
    out->has_time = out->has_size = true;
    return action == 'w' ? LINE_WRITE : out->blocks > 0 ? LINE_RECORD : LINE_OTHER;
}

const format format_spc = {.name = "spc",
                           .labels = {[ROLE_URL] = "block, bytes", [ROLE_TIME] = "seconds"},
                           .parse = parse};
