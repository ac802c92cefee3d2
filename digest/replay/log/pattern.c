#include "digest/replay/log/pattern.h"

#include "digest/util/options.h"

/* Gives the quoted parts of a directive, joined, or else the text as it is. */
static slice unquote(slice text, char *to)
{
    slice rest = text;
    const slice word = slice_word(&rest);
    if (!slice_is(word, "log_format") && !slice_is(word, "LogFormat") && !slice_starts(word, "'"))
        return text;
    size_t len = 0;
    char quote = '\0';
    for (size_t i = 0; i < text.len; i++) {
        const char c = text.at[i];
        if (!quote) {
            quote = (char)(c == '"' || c == '\'' ? c : '\0');
        } else if (c == quote) {
            quote = '\0';
        } else {
            to[len++] = c;
            if (c == '\\' && i + 1 < text.len)
                to[len++] = text.at[++i];
        }
    }
    return (slice){to, len};
}

static slice take_nginx_variable(slice *rest)
{
    if (slice_starts(*rest, "{")) {
        *rest = slice_from(*rest, 1);
        return slice_until(rest, '}');
    }
    slice name = {rest->at, 0};
    while (name.len < rest->len && (is_letter(name.at[name.len]) || is_digit(name.at[name.len]) ||
                                    name.at[name.len] == '_'))
        name.len++;
    *rest = slice_from(*rest, name.len);
    return name;
}

/* Gives the name that nginx has for the same thing, or an empty one. */
static slice take_apache_directive(slice *rest, pattern_field *field)
{
    static const struct {
        char letter;
        const char *name;
    } names[] = {
        {'a', "remote_addr"},
        {'h', "remote_host"},
        {'r', "request"},
        {'U', "uri"},
        {'q', "args"},
        {'m', "request_method"},
        {'s', "status"},
        {'t', "time_local"},
        {'O', "bytes_sent"},
        {'b', "body_bytes_sent"},
        {'B', "body_bytes_sent"},
        {'V', "vhost"},
        {'v', "server_name"},
    };
    while (rest->len > 0 && (is_digit(rest->at[0]) || strchr("<>!,", rest->at[0])))
        *rest = slice_from(*rest, 1);
    slice argument = slice_of("");
    if (slice_starts(*rest, "{"))
        argument = take_nginx_variable(rest);
    const size_t code_len = slice_starts(*rest, "^") ? 3 : 1;
    if (rest->len < code_len)
        return slice_of("");
    const char letter = rest->at[0];
    *rest = slice_from(*rest, code_len);

    if (letter == 'i' && slice_is_anycase(argument, "host"))
        return slice_of("http_host");
    if (letter == 'i' && slice_is_anycase(argument, "x-forwarded-for"))
        return slice_of("http_x_forwarded_for");
    if (letter == 'q')
        field->opener = '?';
    if (letter == 't' && argument.len > 0) {
        for (size_t i = 0; i < argument.len; i++)
            field->spaces += argument.at[i] == ' ';
        const bool is_part = slice_has(argument, "_frac") || slice_is(argument, "%z");
        return slice_of(is_part                                                      ? ""
                        : slice_is(argument, "%T")                                   ? "time"
                        : slice_is(argument, "%F") || slice_is(argument, "%Y-%m-%d") ? "date"
                                                                                     : "timestamp");
    }
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (names[i].letter == letter)
            return slice_of(names[i].name);
    return slice_of("");
}

static void take_field(slice *rest, bool nginx, field_names *names, pattern_field *field)
{
    slice name;
    if (nginx)
        name = take_nginx_variable(rest);
    else
        name = take_apache_directive(rest, field);
    field->meaning = field_names_lookup(names, name);
    field->meaning.may_be_client = false;
    if (slice_is(name, "time_local"))
        field->spaces = 1;
    else if (slice_is(name, "request"))
        field->spaces = 2;
    else if (slice_is(name, "is_args"))
        field->opener = '?';
    else if (field->meaning.role == ROLE_URL)
        field->opener = '/';
}

/* Takes one character of literal text, which may be written as two. */
static char take_literal(slice *rest, bool nginx)
{
    const bool escaped = rest->len > 1 && (rest->at[0] == '\\' || (!nginx && rest->at[0] == '%'));
    const char c = rest->at[escaped];
    *rest = slice_from(*rest, 1U + escaped);
    return (char)(escaped && c == 't' ? '\t' : escaped && c == 'n' ? ' ' : c);
}

static bool check(pattern *p, cd_error *err)
{
    bool has_url = false;
    for (size_t i = 0; i < p->count; i++) {
        const pattern_field *field = &p->fields[i];
        has_url |= field->meaning.role == ROLE_URL;
        if (field->meaning.role != ROLE_NONE)
            p->needed = i + 1;
        if (i + 1 < p->count && field->after.len == 0 && !field[1].opener && field->opener != '?' &&
            (field->meaning.role != ROLE_NONE || field[1].meaning.role != ROLE_NONE))
            return CD_FAIL(err, CD_INVALID,
                           "has nothing between its fields %zu and %zu to tell them apart", i + 1,
                           i + 2);
    }
    if (!has_url)
        return CD_FAIL(err, CD_INVALID,
                       "has no URL; it needs $request, $request_uri, $uri, %%r or %%U, in "
                       "single quotes for the shell");
    return true;
}

bool pattern_compile(const char *text, field_names *names, pattern *out, cd_error *err)
{
    char unquoted[MAX_PATTERN_BYTES];
    if (strlen(text) > MAX_PATTERN_BYTES)
        return CD_FAIL(err, CD_TOO_LARGE, "is longer than %d bytes", MAX_PATTERN_BYTES);
    slice rest = slice_trim(unquote(slice_of(text), unquoted));
    const bool nginx = slice_has(rest, "$");
    char *end = out->literals;
    slice *literal = &out->lead;
    *literal = (slice){end, 0};
    while (rest.len > 0) {
        if (rest.at[0] != (nginx ? '$' : '%') || (!nginx && slice_starts(rest, "%%"))) {
            *end++ = take_literal(&rest, nginx);
            literal->len++;
            continue;
        }
        if (out->count == MAX_PATTERN_FIELDS)
            return CD_FAIL(err, CD_TOO_LARGE, "has more than %d fields", MAX_PATTERN_FIELDS);
        pattern_field *field = &out->fields[out->count++];
        rest = slice_from(rest, 1);
        take_field(&rest, nginx, names, field);
        literal = &field->after;
        *literal = (slice){end, 0};
    }
    return check(out, err);
}
