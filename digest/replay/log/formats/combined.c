/*
 * Common, Combined and their variants, from Apache, nginx, varnishncsa, lighttpd and others:
 *
 *   [vhost] client ident user [10/Oct/2000:13:55:36 -0700] "GET /path HTTP/1.1" 200 2326 ...
 */
#include "digest/replay/log/fields/grade.h"
#include "digest/replay/log/fields/unnamed.h"

enum { MAX_TIME_LEN = 40 };

/* Takes all up to the end of the time off `rest`, and gives what stood before the time. */
static bool take_time(parser *p, slice *rest, slice *before, record *out)
{
    const char *start = rest->at;
    while (rest->len > 0) {
        const slice skipped = slice_until(rest, '[');
        const char *end =
            memchr(rest->at, ']', rest->len < MAX_TIME_LEN ? rest->len : MAX_TIME_LEN);
        const slice time = {rest->at, end ? (size_t)(end - rest->at) : 0};
        /* A short number in brackets is a process id. */
        if (time.len >= 10 && timestamp_parse(time, &p->dates, &out->time_ms)) {
            *before = (slice){start, (size_t)(skipped.at - start) + skipped.len};
            *rest = slice_from(*rest, time.len + 1);
            return true;
        }
    }
    return false;
}

static bool is_host(slice word)
{
    if (word.len == 0 || slice_is(word, "-") || word.at[0] == '"' || field_is_address(word))
        return false;
    return word.at[word.len - 1] != ',' && word.at[word.len - 1] != ':';
}

/* The client may be a forwarded-for list, and a user's name may have spaces. */
static void read_host_and_client(slice before, record *out)
{
    const slice first = take_word(&before);
    const slice second = take_word(&before);
    take_word(&before);
    const bool has_fourth = take_word(&before).len > 0;
    out->client = first;
    if (slice_is(second, "-"))
        return;
    if (has_fourth && (is_host(first) || slice_is(first, "-"))) {
        out->host = is_host(first) ? first : (slice){0};
        out->client = second;
    } else if (!has_fourth && is_host(second) && memchr(second.at, '.', second.len)) {
        out->host = second; /* lighttpd puts it in the place of the ident */
    }
}

/* Between the time and the request. An address there is the client of some other format. */
static bool read_gap(slice gap, record *out)
{
    for (slice word = take_word(&gap); word.len > 0; word = take_word(&gap)) {
        if (field_is_address(field_client_address(word)))
            return false;
        if (value_is_domain(word))
            out->host = word;
    }
    return true;
}

/* A line may end before its size, or go straight on to the referer. */
static bool take_size(slice *rest, slice *size, record *out)
{
    *size = (slice){rest->at, 0};
    if (rest->len == 0 || slice_starts(*rest, " \""))
        return true;
    *size = take_word(rest);
    uint64_t bytes = 0;
    if (!slice_is(*size, "-") && !slice_to_uint(*size, 10, &bytes))
        return false;
    out->has_size = bytes < MAX_SIZE_BYTES;
    out->size_bytes = out->has_size ? bytes : 0;
    return true;
}

static line_kind parse(parser *p, slice line, record *out)
{
    slice before;
    slice size;
    if (!take_time(p, &line, &before, out))
        return LINE_MALFORMED;
    out->has_time = true;
    const slice gap = slice_until(&line, '"');
    field_request_line(field_take_quoted(&line), out);
    if (!field_status(take_word(&line), out) || !take_size(&line, &size, out))
        return LINE_MALFORMED;
    /* With no client before it and bare words after it, the number may be anything but the size. */
    if (before.len == 0 && line.len > 0 && !slice_starts(line, " \""))
        return LINE_MALFORMED;
    if (gap.len > 1 && !read_gap(gap, out))
        return LINE_MALFORMED;
    read_host_and_client(before, out);
    if (unnamed_wanted(p)) {
        fields_begin(p);
        unnamed_read_trailing(p, line);
        fields_complete_record(p, size, out);
    }
    if (out->status == PARTIAL_CONTENT)
        field_range(p, range_find(line), out);
    return LINE_RECORD;
}

const format format_combined = {.name = "combined",
                                .is_log = true,
                                .is_surveyed = true,
                                .labels = {[ROLE_URL] = "%r",
                                           [ROLE_HOST] = "%v",
                                           [ROLE_TIME] = "%t",
                                           [ROLE_METHOD] = "%r",
                                           [ROLE_STATUS] = "%>s",
                                           [ROLE_SIZE] = "%b",
                                           [ROLE_CLIENT] = "%h",
                                           [ROLE_RANGE] = "added field"},
                                .parse = parse};
