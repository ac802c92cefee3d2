/*
 * HAProxy's `option httplog` and `option httpslog`:
 *
 *   client:port [time] frontend backend/server timers status bytes ... "GET /path HTTP/1.1" ...
 */
#include "digest/replay/log/fields.h"

static line_kind parse(parser *p, slice line, record *out)
{
    slice client = slice_word(&line);
    slice time = slice_word(&line);
    while (time.len > 0 && time.at[0] != '[') { /* past a prefix such as "haproxy[7]:" */
        client = time;
        time = slice_word(&line);
    }
    const char *port = memrchr(client.at, ':', client.len);
    if (!port || !timestamp_parse(time, &p->dates, &out->time_ms))
        return LINE_MALFORMED;
    out->client = (slice){client.at, (size_t)(port - client.at)};
    out->has_time = true;

    slice_word(&line);
    slice_word(&line);
    const slice timers = slice_word(&line);
    if (!memchr(timers.at, '/', timers.len) || !field_status(slice_word(&line), out))
        return LINE_OTHER; /* a TCP connection, or a failed handshake */
    const slice size = slice_word(&line);
    field_size(slice_from(size, slice_starts(size, "+")), out); /* a plus under `option logasap` */

    /* Quotes in captured headers are encoded, so the first one opens the request. */
    slice_until(&line, '"');
    if (line.len == 0)
        return LINE_OTHER;
    field_request_line(field_take_quoted(&line), out);
    return LINE_RECORD;
}

const format format_haproxy = {.name = "haproxy", .is_log = true, .parse = parse};
