/* Common and Combined: client ... [10/Oct/2000:13:55:36 -0700] "GET /path HTTP/1.1" 200 ... */
#include <time.h>

#include "digest/replay/log/format.h"

enum { MAX_TIME_LEN = 39 };

static bool parse_time(slice text, uint64_t *time_ms)
{
    char copy[MAX_TIME_LEN + 1] = {0};
    struct tm fields = {0};
    memcpy(copy, text.at, text.len < MAX_TIME_LEN ? text.len : MAX_TIME_LEN);
    if (!strptime(copy, "%d/%b/%Y:%H:%M:%S %z", &fields))
        return false;
    const long zone_s = fields.tm_gmtoff;
    const time_t seconds = timegm(&fields) - zone_s;
    *time_ms = 1000 * (uint64_t)seconds;
    return seconds >= 0;
}

/* Takes a quoted field off `rest`, which starts just inside it. */
static slice take_quoted(slice *rest)
{
    size_t len = 0;
    while (len < rest->len && rest->at[len] != '"')
        len += rest->at[len] == '\\' && len + 1 < rest->len ? 2 : 1;
    const slice field = {rest->at, len};
    *rest = slice_from(*rest, len + (len < rest->len));
    return field;
}

static bool parse(slice line, record *out)
{
    slice_until(&line, '[');
    if (!parse_time(slice_until(&line, ']'), &out->time_ms))
        return false;
    slice_until(&line, '"');
    slice request = take_quoted(&line);
    out->method = slice_word(&request);
    out->object = slice_word(&request);
    return slice_to_uint(slice_word(&line), 10, &out->status);
}

const format format_combined = {.name = "combined", .is_http = true, .parse = parse};
