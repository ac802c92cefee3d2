/* The WikiBench traces: "counter time URL flag", where the flag is "-" or, for an edit, "save". */
#include "digest/replay/log/fields/parser.h"

static line_kind parse(parser *p, slice line, record *out)
{
    (void)p;
    uint64_t counter;
    if (!slice_to_uint(slice_word(&line), 10, &counter))
        return LINE_MALFORMED;
    if (!timestamp_parse_seconds(slice_word(&line), &out->time_ms))
        return LINE_MALFORMED;
    out->has_time = true;
    out->object = slice_word(&line);
    const slice flag = slice_trim(line);
    return slice_is(flag, "-") ? LINE_RECORD : slice_is(flag, "save") ? LINE_WRITE : LINE_MALFORMED;
}

const format format_wikibench = {
    .name = "wikibench", .labels = {[ROLE_URL] = "URL", [ROLE_TIME] = "time"}, .parse = parse};
