/*
 * Squid's access.log, natively or as `digestctl config squid` sets it up:
 *
 *   time elapsed client result/status bytes method URL ...
 *   time client method result status hierarchy server note elapsed bytes cache-control URL
 */
#include "digest/replay/log/format.h"

enum { OUR_FIELDS = 12 };

static bool parse_time(slice text, uint64_t *time_ms)
{
    uint64_t seconds;
    uint64_t ms;
    if (!slice_to_uint(slice_until(&text, '.'), 10, &seconds) || text.len != 3 ||
        !slice_to_uint(text, 10, &ms))
        return false;
    *time_ms = 1000 * seconds + ms;
    return true;
}

static bool parse(slice line, record *out)
{
    slice field[OUR_FIELDS];
    for (size_t i = 0; i < OUR_FIELDS; i++)
        field[i] = slice_word(&line);
    slice status = field[3];
    slice_until(&status, '/');
    const bool native = status.len > 0;
    out->method = field[native ? 5 : 2];
    out->object = field[native ? 6 : 11];
    return parse_time(field[0], &out->time_ms) && out->object.len > 0 &&
           slice_to_uint(native ? status : field[4], 10, &out->status);
}

const format format_squid = {.name = "squid", .is_http = true, .parse = parse};
