/* One key a line. */
#include "digest/replay/log/format.h"

static bool parse(slice line, record *out)
{
    out->object = slice_word(&line);
    return line.len == 0;
}

const format format_keys = {.name = "keys", .parse = parse};
