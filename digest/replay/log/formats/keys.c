/* One key a line. */
#include "digest/replay/log/fields/parser.h"

static line_kind parse(parser *p, slice line, record *out)
{
    (void)p;
    if (slice_starts(line, "#"))
        return LINE_OTHER;
    out->object = slice_word(&line);
    return line.len == 0 ? LINE_RECORD : LINE_MALFORMED;
}

const format format_keys = {.name = "keys", .labels = {[ROLE_URL] = "line"}, .parse = parse};
