#include "plugin/nginx/module/messages.h"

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
    uint64_t *const fields[] = {
        &entry->head_bytes,       &entry->fresh_ms,   &entry->stale_while_revalidate_s,
        &entry->stale_if_error_s, &entry->is_variant, &entry->error_status};
    for (size_t i = 0; i < COUNT_OF(fields); i++)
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
    head->has_vary |= slice_is_anycase(name, "vary") && value.len > 0;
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

static bool is_named(slice name, const char *wanted)
{
    return name.len == strlen(wanted) && strncasecmp(name.at, wanted, name.len) == 0;
}

/* The value of the last line with this name. */
static slice last_value(slice head, const char *wanted)
{
    slice last = slice_of("");
    slice name;
    slice value;
    for (slice rest = head_headers(head); head_next_header(&rest, &name, &value);)
        if (is_named(name, wanted))
            last = value;
    return last;
}

static bool is_last_hop_line(slice head, slice name, slice value)
{
    for (size_t i = 0; nginx_hop_header(i); i++)
        if (is_named(name, nginx_hop_header(i)))
            return last_value(head, nginx_hop_header(i)).at == value.at;
    return false;
}

size_t head_without_hop(slice head, bool states_time_left, char *out)
{
    const slice via = last_value(head, "Via");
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

static bool take_chunk_line(chunk_scanner *scanner, slice line)
{
    if (scanner->is_after_data) {
        scanner->is_after_data = false;
        return line.len == 0;
    }
    if (scanner->is_in_trailers)
        return is_clean(line);
    uint64_t size;
    if (!is_clean(line) || !slice_to_uint(slice_until(&line, ';'), 16, &size) || size > MAX_NUMBER)
        return false;
    scanner->next += size;
    scanner->is_after_data = size > 0;
    scanner->is_in_trailers = size == 0;
    return true;
}

parse_result chunks_scan(chunk_scanner *scanner, slice body)
{
    while (scanner->next < body.len) {
        slice rest = slice_from(body, (size_t)scanner->next);
        slice line;
        if (rest.len > MAX_CHUNK_LINE_BYTES)
            rest.len = MAX_CHUNK_LINE_BYTES;
        if (!take_line(&rest, &line))
            return rest.len < MAX_CHUNK_LINE_BYTES ? PARSE_MORE : PARSE_INVALID;
        scanner->next = (uint64_t)(rest.at - body.at);
        if (scanner->is_in_trailers && line.len == 0)
            return PARSE_DONE;
        if (!take_chunk_line(scanner, line))
            return PARSE_INVALID;
    }
    return PARSE_MORE;
}
