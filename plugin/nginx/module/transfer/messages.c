#include "plugin/nginx/module/transfer/messages.h"

#include <strings.h>

#include "plugin/http/date.h"
#include "plugin/nginx/cache/hops.h"

enum { MAX_CHUNK_LINE_BYTES = 1024 };

#define MAX_NUMBER ((uint64_t)1 << 50)

bool entry_request_parse(slice value, entry_request *request)
{
    *request = (entry_request){.zone = slice_word(&value)};
    if (!nginx_name_parse(slice_word(&value), &request->name))
        return false;
    request->key_check = slice_word(&value);
    const slice variant = slice_word(&value);
    request->has_variant = variant.len > 0;
    return request->key_check.len == 2 * KEY_CHECK_BYTES &&
           (!request->has_variant || nginx_name_parse(variant, &request->variant));
}

/* Heads. */

static bool take_number(slice *rest, uint64_t *value)
{
    return slice_to_uint(slice_word(rest), 10, value) && *value <= MAX_NUMBER;
}

/* Later fields are ignored. */
static bool parse_entry(slice value, entry_info *entry)
{
    enum { RELEASED_FIELDS = 6 };
    uint64_t *const fields[] = {
        &entry->head_bytes,       &entry->fresh_ms,   &entry->stale_while_revalidate_s,
        &entry->stale_if_error_s, &entry->is_variant, &entry->error_status,
        &entry->stale_ms,         &entry->age_s,      &entry->audience,
        &entry->is_arriving};
    for (size_t i = 0; i < COUNT_OF(fields) && (i < RELEASED_FIELDS || value.len > 0); i++)
        if (!take_number(&value, fields[i]))
            return false;
    return entry->head_bytes <= MAX_HEAD_BYTES;
}

static bool parse_status_line(slice line, response_head *head)
{
    const slice version = slice_word(&line);
    const slice code = slice_word(&line);
    uint64_t status;
    if (!slice_to_uint(code, 10, &status) || code.len != 3)
        return false;
    head->status = (unsigned)status;
    head->closes = slice_is(version, "HTTP/1.0");
    return head->closes || slice_is(version, "HTTP/1.1");
}

static bool is_header_name(slice name)
{
    for (size_t i = 0; i < name.len; i++)
        if ((unsigned char)name.at[i] <= ' ' || name.at[i] == 0x7f)
            return false;
    return name.len > 0;
}

static bool read_length(slice value, response_head *head)
{
    uint64_t length;
    if (head->content_length != HTTP_ABSENT || !slice_to_uint(value, 10, &length) ||
        length > MAX_NUMBER)
        return false;
    head->content_length = (int64_t)length;
    return true;
}

static bool read_header(slice name, slice value, response_head *head)
{
    if (slice_is_anycase(name, "content-length"))
        return read_length(value, head);
    if (slice_is_anycase(name, "transfer-encoding")) {
        head->is_chunked = true;
        return slice_is_anycase(value, "chunked");
    }
    if (slice_is_anycase(name, "peerd-entry")) {
        head->has_entry = true;
        return parse_entry(value, &head->entry);
    }
    if (slice_is_anycase(name, "peerd-vary"))
        head->wanted_vary = value;
    head->closes |= slice_is_anycase(name, "connection") && !slice_is_anycase(value, "keep-alive");
    head->is_encoded |=
        slice_is_anycase(name, "content-encoding") && !slice_is_anycase(value, "identity");
    freshness_read_dated_header(&head->freshness, name, value);
    return is_header_name(name);
}

/* Takes a whole line off `rest`, without its LF or CRLF. */
static bool take_line(slice *rest, slice *line)
{
    if (!memchr(rest->at, '\n', rest->len))
        return false;
    *line = slice_until(rest, '\n');
    if (line->len > 0 && line->at[line->len - 1] == '\r')
        line->len--;
    return true;
}

static bool is_clean(slice line)
{
    return !memchr(line.at, '\0', line.len) && !memchr(line.at, '\r', line.len);
}

parse_result response_head_parse(slice bytes, response_head *head)
{
    *head = (response_head){.content_length = HTTP_ABSENT, .freshness = freshness_empty()};
    const parse_result unfinished = bytes.len < MAX_HEAD_BYTES ? PARSE_MORE : PARSE_INVALID;
    slice rest = {bytes.at, bytes.len < MAX_HEAD_BYTES ? bytes.len : MAX_HEAD_BYTES};
    slice line;
    if (!take_line(&rest, &line))
        return unfinished;
    if (!is_clean(line) || !parse_status_line(line, head))
        return PARSE_INVALID;
    while (take_line(&rest, &line)) {
        if (line.len == 0) {
            head->bytes = (size_t)(rest.at - bytes.at);
            return PARSE_DONE;
        }
        if (!is_clean(line))
            return PARSE_INVALID;
        const slice name = slice_until(&line, ':');
        if (!read_header(name, slice_trim(line), head))
            return PARSE_INVALID;
    }
    return unfinished;
}

slice head_headers(slice head)
{
    slice_until(&head, '\n');
    return head;
}

bool head_next_header(slice *rest, slice *name, slice *value)
{
    slice line;
    if (!take_line(rest, &line) || line.len == 0)
        return false;
    *name = slice_until(&line, ':');
    *value = slice_trim(line);
    return true;
}

static bool is_named(slice name, slice wanted)
{
    return name.len == wanted.len && strncasecmp(name.at, wanted.at, name.len) == 0;
}

slice head_value(slice head, slice name)
{
    slice last = {NULL, 0};
    slice each;
    slice value;
    for (slice rest = head_headers(head); head_next_header(&rest, &each, &value);)
        if (is_named(each, name))
            last = value;
    return last;
}

slice vary_next_name(slice *list)
{
    while (list->len > 0 && (list->at[0] == ',' || is_blank(list->at[0])))
        *list = slice_from(*list, 1);
    slice name = {list->at, 0};
    while (name.len < list->len && name.at[name.len] != ',' && !is_blank(name.at[name.len]))
        name.len++;
    *list = slice_from(*list, name.len);
    return name;
}

bool vary_has(slice list, slice name)
{
    for (slice each; (each = vary_next_name(&list)).len > 0;)
        if (is_named(each, name))
            return true;
    return false;
}

bool head_varies_within(slice head, slice list)
{
    slice name;
    slice value;
    for (slice rest = head_headers(head); head_next_header(&rest, &name, &value);)
        for (slice each; slice_is_anycase(name, "vary") && (each = vary_next_name(&value)).len > 0;)
            if (!vary_has(list, each))
                return false;
    return true;
}

static bool is_last_hop_line(slice head, slice name, slice value)
{
    for (size_t i = 0; nginx_hop_header(i); i++)
        if (is_named(name, slice_of(nginx_hop_header(i))))
            return head_value(head, name).at == value.at;
    return false;
}

size_t head_without_hop(slice head, bool states_time_left, char *out)
{
    slice via = head_value(head, slice_of("Via"));
    via.at = via.at ? via.at : "";
    slice rest = head_headers(head);
    char *to = mempcpy(out, head.at, head.len - rest.len);
    slice name;
    slice value;
    while (head_next_header(&rest, &name, &value)) {
        if (slice_is_anycase(name, "connection") || slice_is_anycase(name, "keep-alive") ||
            slice_is_anycase(name, "x-accel-expires"))
            continue;
        /* The ports that state the time left add nothing else. */
        if (states_time_left || !is_last_hop_line(head, name, value)) {
            to = mempcpy(to, name.at, (size_t)(rest.at - name.at));
            continue;
        }
        const slice before = nginx_before_last_hop(value, via);
        if (before.len == 0)
            continue;
        const char *line_end = value.at + value.len;
        to = mempcpy(to, name.at, (size_t)(before.at + before.len - name.at));
        to = mempcpy(to, line_end, (size_t)(rest.at - line_end));
    }
    if (head.at[head.len - 2] == '\r')
        *to++ = '\r';
    *to++ = '\n';
    return (size_t)(to - out);
}

/* Chunks. */

static bool end_chunk_line(chunk_decoder *d)
{
    const bool is_empty = d->line_len == 0;
    d->line_len = 0;
    if (d->state == CHUNK_END) {
        d->state = CHUNK_SIZE;
        return is_empty;
    }
    if (d->state == CHUNK_TRAILER) {
        d->state = is_empty ? CHUNK_DONE : CHUNK_TRAILER;
        return true;
    }
    d->state = d->left > 0 ? CHUNK_DATA : CHUNK_TRAILER;
    return !is_empty;
}

static bool take_framing(chunk_decoder *d, char byte)
{
    if (d->state == CHUNK_DONE || (d->state == CHUNK_TRAILER && ++d->trailer_len > MAX_HEAD_BYTES))
        return false;
    if (byte == '\r' || byte == '\n')
        return byte == '\r' || end_chunk_line(d);
    if (++d->line_len > MAX_CHUNK_LINE_BYTES)
        return false;
    if (d->state != CHUNK_SIZE)
        return true;
    uint64_t digit;
    if (!slice_to_uint((slice){&byte, 1}, 16, &digit)) {
        d->state = CHUNK_EXTENSION;
        return byte == ';' && d->line_len > 1;
    }
    d->left = 16 * d->left + digit;
    return d->left <= MAX_NUMBER;
}

parse_result chunks_decode(chunk_decoder *decoder, char *bytes, size_t *len)
{
    const char *end = bytes + *len;
    *len = 0;
    for (const char *from = bytes; from < end;) {
        if (decoder->state != CHUNK_DATA) {
            if (!take_framing(decoder, *from++))
                return PARSE_INVALID;
            continue;
        }
        const size_t rest = (size_t)(end - from);
        const size_t count = decoder->left < rest ? (size_t)decoder->left : rest;
        memmove(bytes + *len, from, count);
        *len += count;
        from += count;
        decoder->left -= count;
        if (decoder->left == 0)
            decoder->state = CHUNK_END;
    }
    return decoder->state == CHUNK_DONE ? PARSE_DONE : PARSE_MORE;
}
