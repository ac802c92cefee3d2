#include "plugin/squid/access_log.h"

#include "plugin/squid/escape.h"

uint64_t squid_log_time_ms(slice line)
{
    slice fraction = slice_word(&line);
    const slice whole = slice_until(&fraction, '.');
    uint64_t seconds;
    uint64_t ms;
    if (!slice_to_uint(whole, 10, &seconds) || seconds >= UINT32_MAX)
        return 0;
    if (fraction.len != 3 || !slice_to_uint(fraction, 10, &ms))
        return 0;
    return seconds * 1000 + ms;
}

static slice unless_absent(slice field)
{
    return (slice){field.at, slice_is(field, "-") ? 0 : field.len};
}

static slice take_word(slice *rest)
{
    return unless_absent(slice_word(rest));
}

static uint64_t take_number(slice *rest)
{
    uint64_t value;
    if (!slice_to_uint(slice_word(rest), 10, &value))
        return 0;
    return value < INT64_MAX ? value : 0;
}

/* Backslashes stay as they are. Sets `*ok` to false if there is no such field. */
static slice take_quoted(slice *rest, bool *ok)
{
    size_t end = 2;
    while (end < rest->len && rest->at[end] != '"')
        end += rest->at[end] == '\\' ? 2 : 1;
    if (!slice_starts(*rest, " \"") || end >= rest->len) {
        *ok = false;
        return (slice){rest->at, 0};
    }
    const slice field = {rest->at + 2, end - 2};
    *rest = slice_from(*rest, end + 1);
    return unless_absent(field);
}

static void parse_details(slice rest, squid_request *r)
{
    r->local_host = take_word(&rest);
    r->local_port = take_number(&rest);
    r->server_name = take_word(&rest);
    r->header_bytes = take_number(&rest);
    r->authorized = take_word(&rest).len > 0;
    r->pragma = take_word(&rest);
    r->vary = take_word(&rest);
    r->age_s = take_number(&rest);
    r->detailed = true;
    r->date = take_quoted(&rest, &r->detailed);
    r->expires = take_quoted(&rest, &r->detailed);
    r->modified = take_quoted(&rest, &r->detailed);
    r->reply_control = take_quoted(&rest, &r->detailed);
}

bool squid_access_log_parse(slice line, squid_request *r)
{
    const slice none = {line.at, 0};
    *r = (squid_request){.time_ms = squid_log_time_ms(slice_word(&line)),
                         .selected = none,
                         .server = none,
                         .request_control = none};
    slice second = slice_word(&line);
    r->method = slice_word(&line);
    slice status = slice_word(&line);
    r->result = slice_until(&status, '/');
    if (status.len > 0) { /* native: elapsed client result/status bytes method URL user hierarchy */
        r->elapsed_ms = take_number(&second);
        r->sent_bytes = take_number(&line);
        r->method = slice_word(&line);
        r->url = slice_word(&line);
        slice_word(&line);
        r->hierarchy = slice_word(&line);
        line = none;
    } else {
        status = slice_word(&line);
        r->hierarchy = slice_word(&line);
        r->server = take_word(&line);
        r->selected = take_word(&line);
        r->elapsed_ms = take_number(&line);
        r->sent_bytes = take_number(&line);
        r->request_control = take_word(&line);
        r->url = slice_word(&line);
        r->url_escaped = true;
    }
    parse_details(line, r);
    return r->url.len > 0 && slice_to_uint(status, 10, &r->status);
}

cd_key squid_request_key(cd_hasher *hasher, const squid_request *r)
{
    slice url = r->url;
    cd_buf plain = {0};
    if (r->url_escaped && slice_has(url, "%")) {
        squid_unescape(url, &plain);
        if (!plain.failed)
            url = (slice){(const char *)plain.data, plain.len};
    }
    const cd_key key = cd_key_of_url(hasher, url.at, url.len);
    cd_buf_free(&plain);
    return key;
}
