#include "digest/replay/log/fields/json_scan.h"

static inline char next_char(slice *rest)
{
    while (rest->len > 0 && is_blank(rest->at[0]))
        *rest = slice_from(*rest, 1);
    return (char)(rest->len > 0 ? rest->at[0] : '\0');
}

/* `rest` starts at the opening quote. */
static inline bool take_string(slice *rest, slice *text)
{
    const char *start = rest->at + 1;
    const char *end = rest->at + rest->len;
    for (const char *quote = start; (quote = memchr(quote, '"', (size_t)(end - quote))); quote++) {
        const char *backslashes = quote;
        while (backslashes[-1] == '\\')
            backslashes--;
        if ((quote - backslashes) % 2 == 0) {
            *text = (slice){start, (size_t)(quote - start)};
            *rest = slice_from(*rest, text->len + 2);
            return true;
        }
    }
    return false;
}

bool json_take_string(slice *rest, slice *text)
{
    return take_string(rest, text);
}

/* `rest` starts at an opening bracket or brace. */
static bool skip_nested(slice *rest)
{
    size_t open = 0;
    do {
        const char c = next_char(rest);
        if (rest->len == 0 || (c == '"' && !take_string(rest, &(slice){0})))
            return false;
        open += c == '[' || c == '{';
        open -= c == ']' || c == '}';
        *rest = slice_from(*rest, c != '"');
    } while (open > 0);
    return true;
}

/* `rest` starts at an opening bracket. It stays there unless an array of strings follows. */
static bool take_list(slice *rest, slice *text)
{
    slice inside = *rest;
    const char *start = NULL;
    slice last;
    do {
        inside = slice_from(inside, 1);
        if (next_char(&inside) != '"' || !take_string(&inside, &last))
            return false;
        start = start ? start : last.at;
    } while (next_char(&inside) == ',');
    if (!slice_starts(inside, "]"))
        return false;
    *text = (slice){start, (size_t)(last.at - start) + last.len};
    *rest = slice_from(inside, 1);
    return true;
}

static slice take_bare(slice *rest)
{
    size_t len = 0;
    while (len < rest->len && rest->at[len] != ',' && rest->at[len] != '}')
        len++;
    const slice text = slice_trim((slice){rest->at, len});
    *rest = slice_from(*rest, len);
    return text;
}

bool json_scan_next(json_scan *scan)
{
    slice *rest = &scan->rest;
    for (;;) {
        char c = next_char(rest);
        if (c == ',' || c == '}') {
            *rest = slice_from(*rest, 1);
            scan->complete = c == '}' && scan->depth == 0;
            if (scan->complete)
                return false;
            scan->depth -= c == '}';
            continue;
        }
        if (c != '"' || !take_string(rest, &scan->names[scan->depth]))
            return false;
        if (next_char(rest) != ':')
            return false;
        *rest = slice_from(*rest, 1);
        c = next_char(rest);
        scan->is_list = c == '[';
        if (c == '"')
            return take_string(rest, &scan->value);
        if (c == '[' && take_list(rest, &scan->value))
            return true;
        if (c == '{' && scan->depth + 1 < JSON_MAX_DEPTH) {
            *rest = slice_from(*rest, 1);
            scan->depth++;
        } else if (c == '{' || c == '[') {
            if (!skip_nested(rest))
                return false;
        } else {
            scan->value = take_bare(rest);
            if (!slice_is(scan->value, "null"))
                return true;
        }
    }
}

/* Takes `intro` and `digits` hexadecimal digits. */
static bool take_code(slice *rest, const char *intro, size_t digits, uint64_t *code)
{
    if (rest->len < 2 + digits || !slice_starts(*rest, intro) ||
        !slice_to_uint((slice){rest->at + 2, digits}, 16, code))
        return false;
    *rest = slice_from(*rest, 2 + digits);
    return true;
}

static char *put_utf8(char *to, uint64_t code)
{
    static const uint8_t leads[] = {0, 0xc0, 0xe0, 0xf0};
    unsigned more = code < 0x80 ? 0 : code < 0x800 ? 1 : code < 0x10000 ? 2 : 3;
    *to++ = (char)(leads[more] | code >> 6 * more);
    while (more-- > 0)
        *to++ = (char)(0x80 | (code >> 6 * more & 0x3f));
    return to;
}

slice json_unescape(slice value, char *to)
{
    if (value.len == 0 || !memchr(value.at, '\\', value.len))
        return value;
    char *const start = to;
    while (value.len > 0) {
        uint64_t code;
        uint64_t low;
        if (value.at[0] != '\\' || value.len == 1) {
            *to++ = value.at[0];
            value = slice_from(value, 1);
        } else if (take_code(&value, "\\u", 4, &code)) {
            if (code >> 10 == 0xd800 >> 10 && take_code(&value, "\\u", 4, &low))
                code = 0x10000 + ((code & 0x3ff) << 10 | (low & 0x3ff));
            to = put_utf8(to, code);
        } else if (take_code(&value, "\\x", 2, &code)) {
            *to++ = (char)code;
        } else {
            const char c = value.at[1];
            *to++ = (char)(c == 'n' ? '\n' : c == 'r' ? '\r' : c == 't' ? '\t' : c);
            value = slice_from(value, 2);
        }
    }
    return (slice){start, (size_t)(to - start)};
}
