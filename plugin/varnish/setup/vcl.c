/* Reads VCL as far as its tokens. */
#include <ctype.h>

#include "plugin/varnish/setup/setup.h"

typedef struct lexer {
    slice rest;
    uint64_t line;
} lexer;

static slice take(lexer *l, size_t len)
{
    const slice taken = {l->rest.at, len};
    for (size_t i = 0; i < len; i++)
        l->line += taken.at[i] == '\n';
    l->rest = slice_from(l->rest, len);
    return taken;
}

/* The length of what `open` starts and `close` ends, or 0 if `open` is not next. */
static size_t enclosed_len(slice rest, const char *open, const char *close)
{
    if (!slice_starts(rest, open))
        return 0;
    const slice inside = slice_from(rest, strlen(open));
    const char *end = memmem(inside.at, inside.len, close, strlen(close));
    return end ? (size_t)(end - rest.at) + strlen(close) : rest.len;
}

static size_t line_comment_len(slice rest)
{
    return enclosed_len(rest, "#", "\n") + enclosed_len(rest, "//", "\n");
}

static size_t space_len(slice rest)
{
    if (rest.len > 0 && isspace((unsigned char)rest.at[0]))
        return 1;
    return line_comment_len(rest) + enclosed_len(rest, "/*", "*/");
}

static bool is_word_character(char c)
{
    return isalnum((unsigned char)c) || c == '_' || c == '-' || c == '.';
}

/* It is empty at the end. */
static slice next_token(lexer *l)
{
    static const char *const pairs[][2] = {
        {"{\"", "\"}"}, {"\"\"\"", "\"\"\""}, {"\"", "\""}, {"C{", "}C"}};
    while (space_len(l->rest) > 0)
        take(l, space_len(l->rest));
    size_t len = 0;
    for (size_t i = 0; len == 0 && i < COUNT_OF(pairs); i++)
        len = enclosed_len(l->rest, pairs[i][0], pairs[i][1]);
    if (len > 0)
        return take(l, len);
    while (len < l->rest.len && is_word_character(l->rest.at[len]))
        len++;
    return take(l, len == 0 && l->rest.len > 0 ? 1 : len);
}

static size_t offset_after_line(slice text, slice rest)
{
    slice next = rest;
    while (next.len > 0 && is_blank(next.at[0]))
        next = slice_from(next, 1);
    const size_t len = slice_starts(next, "\n") ? 1 : line_comment_len(next);
    return len > 0 ? text.len - next.len + len : text.len - rest.len;
}

static bool names_our_file(slice string)
{
    return slice_is(string, "\"peerd.vcl\"") ||
           (slice_starts(string, "\"") && slice_has(string, "/peerd.vcl\""));
}

bool vcl_outline_read(slice text, vcl_outline *outline, cd_error *err)
{
    *outline = (vcl_outline){.included = {"", 0}};
    if (slice_starts(text, "\xef\xbb\xbf"))
        return CD_FAIL(err, CD_INVALID, "1: Varnish cannot read a byte-order mark; remove it");
    lexer l = {text, 1};
    const slice keyword = next_token(&l);
    const uint64_t first_line = l.line;
    next_token(&l);
    const slice end = next_token(&l);
    if (!slice_is(keyword, "vcl") || !slice_is(end, ";"))
        return CD_FAIL(err, CD_INVALID,
                       "%ju: the file must start with its version, as in `vcl 4.1;`",
                       (uintmax_t)first_line);
    outline->include_offset = offset_after_line(text, l.rest);

    for (slice last = end; last.len > 0;) {
        const slice token = next_token(&l);
        if (slice_is(last, "include") && names_our_file(token))
            outline->included = (slice){token.at + 1, token.len - 2};
        else if (slice_is(last, "import") && slice_is(token, "peerd"))
            outline->import_line = l.line;
        else if (slice_is(last, "vcl") && slice_is(token, "("))
            outline->label_line = l.line;
        last = token;
    }
    return true;
}
