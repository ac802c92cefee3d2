#include "digest/replay/log/fields.h"

#include <math.h>

enum { MAX_TIME_LEN = 80, MAX_METHOD_LEN = 20 };

#define MAX_SIZE_BYTES (UINT64_C(1) << 48) /* so that sums of sizes do not overflow */

static bool is_absent(slice text)
{
    return text.len == 0 || (text.len == 1 && text.at[0] == '-');
}

bool field_status(slice text, record *out)
{
    uint64_t status = 0;
    double real;
    if (text.len > 3 && text.at[3] == ' ')
        text.len = 3; /* "200 OK" */
    if (text.len == 3 && slice_to_uint(text, 10, &status))
        out->status = (uint16_t)status;
    else if (slice_to_double(text, &real) && real >= 100 && real < 1000)
        out->status = (uint16_t)real; /* IIS's "404.2", or a spreadsheet's "200.0" */
    else if (!slice_is(text, "-") && !slice_is(text, "0") && !slice_is(text, "-1"))
        return false;
    out->has_status = true;
    return true;
}

/* 1,234,567 in any country's way. Sizes are whole, so 1.234 is not a fraction. */
static bool parse_grouped(slice text, uint64_t *value)
{
    size_t group_len = 0;
    size_t groups = 0;
    *value = 0;
    for (size_t i = 0; i < text.len && *value < MAX_SIZE_BYTES; i++) {
        const char c = text.at[i];
        if (is_digit(c)) {
            *value = 10 * *value + (unsigned)(c - '0');
            group_len++;
        } else if (text.len - i == 3 && groups > 0 && (c == '.' || c == ',')) {
            break; /* 1,234.00 */
        } else if (c == ',' || c == '.' || c == ' ' || c == '\'' || (c & 0x80)) {
            if (group_len == 0 && i > 0 && (c & 0x80))
                continue; /* the rest of a no-break space */
            if (group_len == 0 || group_len > 3 || (groups > 0 && group_len != 3))
                return false;
            groups++;
            group_len = 0;
        } else {
            return false;
        }
    }
    return group_len == 3;
}

void field_size(slice text, record *out)
{
    uint64_t size = 0;
    double real;
    if (!slice_to_uint(text, 10, &size) && !parse_grouped(text, &size)) {
        if (slice_is(text, "-"))
            size = 0;
        else if (slice_to_double(text, &real) && real >= 0 && real < (double)MAX_SIZE_BYTES)
            size = (uint64_t)round(real);
        else
            return;
    }
    out->has_size = size < MAX_SIZE_BYTES;
    out->size_bytes = out->has_size ? size : 0;
}

void field_request_line(slice text, record *out)
{
    const slice method = slice_word(&text);
    const char *space = memrchr(text.at, ' ', text.len);
    if (space && slice_starts(slice_from(text, (size_t)(space - text.at)), " HTTP/"))
        text.len = (size_t)(space - text.at);
    out->method = method.len > 0 ? method : slice_of("-");
    out->object = slice_trim(text);
}

/* Not all servers escape a quote in a URL, so one that does not end a word does not count. */
slice field_take_quoted(slice *rest)
{
    const char *end = rest->at + rest->len;
    const char *quote = rest->at;
    for (; (quote = memchr(quote, '"', (size_t)(end - quote))); quote++)
        if ((quote + 1 == end || is_blank(quote[1])) && (quote == rest->at || quote[-1] != '\\'))
            break;
    const slice field = {rest->at, (size_t)((quote ? quote : end) - rest->at)};
    *rest = slice_from(*rest, field.len + (quote != NULL));
    return field;
}

bool field_is_address(slice text)
{
    size_t dots = 0;
    size_t colons = 0;
    size_t letters = 0;
    for (size_t i = 0; i < text.len; i++) {
        const char c = text.at[i];
        if (c == '.')
            dots++;
        else if (c == ':')
            colons++;
        else if ((c | 0x20) >= 'a' && (c | 0x20) <= 'f')
            letters++;
        else if (!is_digit(c))
            return false;
    }
    return colons >= 2 || (dots == 3 && colons + letters == 0);
}

slice field_client_address(slice text)
{
    while (text.len > 0 && (text.at[0] == '"' || text.at[0] == '['))
        text = slice_from(text, 1);
    size_t len = 0;
    size_t colons = 0;
    size_t last_colon = 0;
    for (; len < text.len; len++) {
        const char c = text.at[len];
        if (c == ',' || c == '"' || c == ']')
            break;
        if (c == ':') {
            colons++;
            last_colon = len;
        }
    }
    text.len = colons == 1 ? last_colon : len;
    return is_absent(text) ? (slice){text.at, 0} : text;
}

/* Tells "GET /path" from a URL or a key that merely contains a space. */
static bool is_request_line(slice text)
{
    size_t len = 0;
    while (len < text.len && len < MAX_METHOD_LEN && text.at[len] != ' ' && text.at[len] != '/')
        len++;
    if (len + 1 >= text.len || text.at[len] != ' ')
        return false;
    const slice target = slice_from(text, len + 1);
    return target.at[0] == '/' || slice_starts(target, "http") || slice_has(target, " HTTP/");
}

static bool parse_time(slice date, slice time, parser *p, record *out)
{
    char both[MAX_TIME_LEN];
    if (date.len > 0 && time.len > 0 && date.len + 1 + time.len <= sizeof both) {
        memcpy(both, date.at, date.len);
        both[date.len] = ' ';
        memcpy(both + date.len + 1, time.at, time.len);
        if (memchr(time.at, ':', time.len) &&
            timestamp_parse((slice){both, date.len + 1 + time.len}, &p->dates, &out->time_ms))
            return true;
    }
    /* Beside a date that has its own time of day, "time" is how long the request took. */
    if (date.len > 0 && (time.len == 0 || memchr(date.at, ':', date.len)))
        return timestamp_parse(date, &p->dates, &out->time_ms);
    return time.len > 0 && timestamp_parse(time, &p->dates, &out->time_ms);
}

line_kind fields_to_record(const field_set *set, parser *p, record *out)
{
    const slice *value = set->values;
    if (set->meanings[ROLE_URL].rank == 0)
        return LINE_OTHER;
    if (slice_starts(value[ROLE_LOGGER], "http.") &&
        !slice_starts(value[ROLE_LOGGER], "http.log.access"))
        return LINE_OTHER; /* it repeats a request that the access log has too */
    if (is_request_line(value[ROLE_URL])) {
        field_request_line(value[ROLE_URL], out);
    } else {
        out->object = value[ROLE_URL];
        out->method = value[ROLE_METHOD];
    }
    if (set->meanings[ROLE_TIME].rank || set->meanings[ROLE_DATE].rank) {
        out->has_time = parse_time(value[ROLE_DATE], value[ROLE_TIME], p, out);
        if (!out->has_time)
            return LINE_MALFORMED;
    }
    if (set->meanings[ROLE_STATUS].rank && !field_status(value[ROLE_STATUS], out))
        return LINE_MALFORMED;
    if (value[ROLE_SIZE].len > 0)
        field_size(value[ROLE_SIZE], out);
    if (!is_absent(value[ROLE_QUERY]))
        out->query = slice_from(value[ROLE_QUERY], value[ROLE_QUERY].at[0] == '?');
    if (!is_absent(value[ROLE_HOST]))
        out->host = value[ROLE_HOST];
    out->client = value[ROLE_CLIENT];
    out->host_may_be_client =
        set->meanings[ROLE_HOST].may_be_client && set->meanings[ROLE_CLIENT].rank == 0;
    return LINE_RECORD;
}
