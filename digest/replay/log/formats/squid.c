/*
 * Squid's access.log, natively or as `digestctl config squid` sets it up:
 *
 *   time elapsed client result/status bytes method URL user hierarchy type [[request] [response]]
 *   time client method result status hierarchy server note elapsed bytes cache-control URL ...
 *       "Date" "Expires" "Last-Modified" "Cache-Control"
 */
#include <strings.h>

#include "digest/replay/log/fields/caching.h"
#include "digest/replay/log/fields/field_set.h"

/* The time of a miss is the origin's, unless a sibling had the object. */
static void read_elapsed(slice elapsed, slice hierarchy, caching *out)
{
    uint64_t ms;
    if (!slice_starts(hierarchy, "HIER_DIRECT") && slice_has(take_word(&hierarchy), "SIBLING"))
        return;
    if (slice_to_uint(elapsed, 10, &ms))
        caching_set_origin_ms(out, ms);
}

static void read_freshness(slice control, slice expires, record *out)
{
    caching_read_control(control, &out->caching);
    caching_read_expires(expires, out->time_ms, &out->caching);
    caching_settle(&out->caching);
}

/* `log_mime_hdrs on` writes headers with "\r\n" spelled out. `name` ends with its colon. */
static slice header_value(slice headers, const char *name)
{
    const size_t len = strlen(name);
    while (headers.len > 0) {
        const char *end = memmem(headers.at, headers.len, "\\r\\n", 4);
        const slice header = {headers.at, end ? (size_t)(end - headers.at) : headers.len};
        headers = slice_from(headers, header.len + (end ? 4 : 0));
        if (header.len > len && strncasecmp(header.at, name, len) == 0)
            return slice_trim(slice_from(header, len));
    }
    return headers;
}

static void read_mime_headers(parser *p, slice rest, record *out)
{
    slice_until(&rest, '[');
    const slice request_headers = slice_until(&rest, ']');
    read_freshness(header_value(rest, "Cache-Control:"), header_value(rest, "Expires:"), out);
    field_range(p, range_find(header_value(rest, "Content-Range:")), out);
    field_range(p, range_find(header_value(request_headers, "Range:")), out);
}

static void read_quoted_headers(slice rest, record *out)
{
    enum { DATE, EXPIRES, LAST_MODIFIED, CACHE_CONTROL, HEADERS };
    slice values[HEADERS];
    for (size_t i = 0; i < HEADERS; i++) {
        slice_until(&rest, '"');
        if (rest.len == 0)
            return;
        values[i] = field_take_quoted(&rest);
    }
    read_freshness(values[CACHE_CONTROL], values[EXPIRES], out);
}

static line_kind parse(parser *p, slice line, record *out)
{
    if (!timestamp_parse_seconds(take_word(&line), &out->time_ms))
        return LINE_MALFORMED;
    const slice second = take_word(&line);
    const slice third = take_word(&line);
    slice status = take_word(&line);
    const slice result = slice_until(&status, '/');
    if (result.len == 0 || !is_letter(result.at[0]))
        return LINE_MALFORMED;
    const bool is_native = status.len > 0;
    slice elapsed = second;
    slice hierarchy = {0};
    if (is_native) {
        out->client = third;
        field_size(take_word(&line), out);
        out->method = take_word(&line);
    } else {
        out->client = second;
        out->method = third;
        status = take_word(&line);
        hierarchy = take_word(&line);
        take_word(&line);
        take_word(&line);
        elapsed = take_word(&line);
        field_size(take_word(&line), out);
        take_word(&line);
    }
    out->object = take_word(&line);
    out->has_time = true;
    if (out->object.len == 0 || !field_status(status, out))
        return LINE_MALFORMED;

    caching_read_status(result, &out->caching);
    if (out->caching.cache_status == CACHE_STATUS_MISS) {
        if (is_native) {
            take_word(&line);
            hierarchy = slice_trim(line);
        }
        read_elapsed(elapsed, hierarchy, &out->caching);
    }
    if (!is_native)
        read_quoted_headers(line, out);
    else if (line.len > 0 && line.at[line.len - 1] == ']')
        read_mime_headers(p, line, out);
    return LINE_RECORD;
}

const format format_squid = {.name = "squid",
                             .is_log = true,
                             .labels = {[ROLE_URL] = "%ru",
                                        [ROLE_TIME] = "%ts",
                                        [ROLE_METHOD] = "%rm",
                                        [ROLE_STATUS] = "%>Hs",
                                        [ROLE_SIZE] = "%<st",
                                        [ROLE_CLIENT] = "%>a",
                                        [ROLE_RANGE] = "Range header",
                                        [ROLE_CACHE] = "%Ss",
                                        [ROLE_CACHE_CONTROL] = "response headers",
                                        [ROLE_ORIGIN_TIME] = "%tr"},
                             .parse = parse};
