#include "plugin/squid/log/access_log.h"

#include "plugin/squid/log/escape.h"
#include "plugin/squid/log/store_key.h"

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

static void parse_named_fields(slice rest, squid_request *r)
{
    while (rest.len > 0) {
        slice value = slice_word(&rest);
        const slice name = slice_until(&value, '=');
        if (slice_is(name, "id")) {
            r->store_id = unless_absent(value);
        } else if (slice_is(name, "notes")) {
            r->tried_sibling = slice_has(value, "tried");
            r->is_unshared = slice_has(value, "not_asked");
            r->kept_copy = slice_has(value, "kept");
            r->is_bumped = slice_has(value, "bumped");
        } else if (slice_is(name, "location")) {
            r->location = unless_absent(value);
        } else if (slice_is(name, "content_location")) {
            r->content_location = unless_absent(value);
        } else if (slice_is(name, "vary")) {
            r->vary_names = unless_absent(value);
            r->variant_values = rest;
            return;
        }
    }
}

/* Returns what follows them. */
static slice parse_details(slice rest, squid_request *r)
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
    return rest;
}

bool squid_access_log_parse(slice line, squid_request *r)
{
    const slice none = {line.at, 0};
    *r = (squid_request){.time_ms = squid_log_time_ms(slice_word(&line)),
                         .selected = none,
                         .server = none,
                         .store_id = none,
                         .vary_names = none,
                         .variant_values = none,
                         .location = none,
                         .content_location = none,
                         .request_control = none};
    slice second = slice_word(&line);
    r->client = second;
    r->method = slice_word(&line);
    slice status = slice_word(&line);
    r->result = slice_until(&status, '/');
    if (status.len > 0) { /* native: elapsed client result/status bytes method URL user hierarchy */
        r->elapsed_ms = take_number(&second);
        r->client = r->method;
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
    const slice after_details = parse_details(line, r);
    if (r->detailed)
        parse_named_fields(after_details, r);
    else if (slice_starts(line, " id="))
        parse_named_fields(line, r);
    return r->url.len > 0 && slice_to_uint(status, 10, &r->status);
}

cd_key squid_request_key(cd_hasher *hasher, squid_request *r, cd_buf *room)
{
    if (r->store_id.len > 0) {
        r->stored_as = squid_decode(r->store_id, room);
        return squid_key_of_store_id(r->stored_as);
    }
    r->stored_as = r->url_escaped ? squid_decode(r->url, room) : r->url;
    return cd_key_of_url(hasher, r->stored_as.at, r->stored_as.len);
}
