/*
 * Squid's access.log, natively or as `digestctl config squid` sets it up:
 *
 *   time elapsed client result/status bytes method URL ...
 *   time client method result status hierarchy server note elapsed bytes cache-control URL
 */
#include "digest/replay/log/fields.h"

static line_kind parse(parser *p, slice line, record *out)
{
    (void)p;
    if (!timestamp_parse_seconds(slice_word(&line), &out->time_ms))
        return LINE_MALFORMED;
    const slice second = slice_word(&line);
    const slice third = slice_word(&line);
    slice status = slice_word(&line);
    const slice result = slice_until(&status, '/');
    if (result.len == 0 || !is_letter(result.at[0]))
        return LINE_MALFORMED;
    if (status.len > 0) {
        out->client = third;
        field_size(slice_word(&line), out);
        out->method = slice_word(&line);
    } else {
        out->client = second;
        out->method = third;
        status = slice_word(&line);
        for (int unused = 0; unused < 4; unused++)
            slice_word(&line);
        field_size(slice_word(&line), out);
        slice_word(&line);
    }
    out->object = slice_word(&line);
    out->has_time = true;
    return out->object.len > 0 && field_status(status, out) ? LINE_RECORD : LINE_MALFORMED;
}

const format format_squid = {.name = "squid", .is_log = true, .parse = parse};
