#include "digest/replay/log/fields/record.h"

#include <math.h>

bool field_status(slice text, record *out)
{
    double real;
    if (text.len > 3 && text.at[3] == ' ')
        text.len = 3; /* "200 OK" */
    if (text.len == 3 && is_digit(text.at[0]) && is_digit(text.at[1]) && is_digit(text.at[2]))
        out->status =
            (uint16_t)(100 * (text.at[0] - '0') + 10 * (text.at[1] - '0') + (text.at[2] - '0'));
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
        if (c >= '.' && c <= '9')
            continue;
        if (c == ',' || c == '"' || c == ']')
            break;
        if (c == ':') {
            colons++;
            last_colon = len;
        }
    }
    text.len = colons == 1 ? last_colon : len;
    return field_is_absent(text) ? (slice){text.at, 0} : text;
}
