/*
 * HAProxy's `option httplog` and `option httpslog`:
 *
 *   client:port [time] frontend backend/server timers status bytes ... "GET /path HTTP/1.1" ...
 */
#include "digest/replay/log/fields/caching.h"
#include "digest/replay/log/fields/unnamed.h"

/* The timers are TR/Tw/Tc/Tr/Ta. Tr is the server's, and -1 if none answered. */
static void read_server(parser *p, slice server, slice timers, caching *out)
{
    if (server.len > 0 && server.at[server.len - 1] == '>') { /* HAProxy answered by itself */
        if (slice_has(server, "/<CACHE>")) {
            *out = (caching){.cacheable = CACHEABLE_YES, .cache_status = CACHE_STATUS_HIT};
            p->has_haproxy_cache = true;
        }
        return;
    }
    size_t end = timers.len;
    while (end > 0 && timers.at[end - 1] != '/')
        end--;
    size_t start = end > 0 ? end - 1 : 0;
    while (start > 0 && timers.at[start - 1] != '/')
        start--;
    uint64_t ms;
    if (start > 0 && slice_to_uint((slice){timers.at + start, end - 1 - start}, 10, &ms))
        caching_set_origin_ms(out, ms);
    if (p->has_haproxy_cache)
        out->cache_status = CACHE_STATUS_MISS;
}

static line_kind parse(parser *p, slice line, record *out)
{
    slice client = take_word(&line);
    slice time = take_word(&line);
    while (time.len > 0 && time.at[0] != '[') { /* past a prefix such as "haproxy[7]:" */
        client = time;
        time = take_word(&line);
    }
    const char *port = memrchr(client.at, ':', client.len);
    if (!port || !timestamp_parse(time, &p->dates, &out->time_ms))
        return LINE_MALFORMED;
    out->client = (slice){client.at, (size_t)(port - client.at)};
    out->has_time = true;

    take_word(&line);
    const slice server = take_word(&line);
    const slice timers = take_word(&line);
    if (!memchr(timers.at, '/', timers.len) || !field_status(take_word(&line), out))
        return LINE_OTHER; /* a TCP connection, or a failed handshake */
    const slice size = take_word(&line);
    field_size(slice_from(size, slice_starts(size, "+")), out); /* a plus under `option logasap` */

    /* Quotes in captured headers are encoded, so the first one opens the request. */
    const slice captures = slice_until(&line, '"');
    if (line.len == 0)
        return LINE_OTHER;
    field_request_line(field_take_quoted(&line), out);
    read_server(p, server, timers, &out->caching);
    if (unnamed_wanted(p)) {
        fields_begin(p);
        unnamed_read_captures(p, captures, line);
        fields_complete_record(p, size, out);
    }
    if (out->status == PARTIAL_CONTENT)
        field_range(p, range_find(captures), out);
    return LINE_RECORD;
}

const format format_haproxy = {.name = "haproxy",
                               .is_log = true,
                               .is_surveyed = true,
                               .labels = {[ROLE_URL] = "%r",
                                          [ROLE_TIME] = "%tr",
                                          [ROLE_METHOD] = "%r",
                                          [ROLE_STATUS] = "%ST",
                                          [ROLE_SIZE] = "%B",
                                          [ROLE_CLIENT] = "%ci",
                                          [ROLE_RANGE] = "capture",
                                          [ROLE_CACHE] = "%s",
                                          [ROLE_ORIGIN_TIME] = "%Tr"},
                               .parse = parse};
