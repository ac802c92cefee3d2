/*
 * AWS load balancers. An Application one starts with the type, and a Classic one with the time:
 *
 *   [type] time name client:port target:port three timers status target-status received sent
 *   "GET http://host:80/path HTTP/1.1" ...
 */
#include "digest/replay/log/fields/caching.h"
#include "digest/replay/log/fields/field_set.h"

enum { NAME, CLIENT, TARGET_TIME = 4, STATUS = 6, SENT = 9, WORDS };

static line_kind parse(parser *p, slice line, record *out)
{
    slice time = take_word(&line);
    if (time.len > 0 && is_letter(time.at[0]))
        time = take_word(&line);
    if (time.len < 20 || !timestamp_parse(time, &p->dates, &out->time_ms))
        return LINE_MALFORMED;
    out->has_time = true;

    slice word[WORDS];
    for (size_t i = 0; i < WORDS; i++)
        word[i] = take_word(&line);
    const char *port = memrchr(word[CLIENT].at, ':', word[CLIENT].len);
    line = slice_trim(line);
    if (!port || !field_status(word[STATUS], out) || !slice_starts(line, "\""))
        return LINE_MALFORMED;
    out->client = (slice){word[CLIENT].at, (size_t)(port - word[CLIENT].at)};
    field_size(word[SENT], out);
    uint64_t target_ms; /* the time is -1 if no target answered */
    if (timestamp_parse_seconds(word[TARGET_TIME], &target_ms))
        caching_set_origin_ms(&out->caching, target_ms);
    line = slice_from(line, 1);
    field_request_line(field_take_quoted(&line), out);
    return LINE_RECORD;
}

const format format_elb = {.name = "elb",
                           .is_log = true,
                           .labels = {[ROLE_URL] = "request",
                                      [ROLE_TIME] = "time",
                                      [ROLE_METHOD] = "request",
                                      [ROLE_STATUS] = "elb_status_code",
                                      [ROLE_SIZE] = "sent_bytes",
                                      [ROLE_CLIENT] = "client:port",
                                      [ROLE_ORIGIN_TIME] = "target_processing_time"},
                           .parse = parse};
