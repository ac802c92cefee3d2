#include "digest/replay/log/fields/pattern.h"

#include <stdio.h>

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

/* For %{Host}i, %{Varnish:handling}x, %{ms}T and the like. */
static slice name_with_argument(char letter, slice argument, char name[FIELD_NAME_BYTES])
{
    const char *prefix = letter == 'i'   ? "http_"
                         : letter == 'o' ? "sent_http_"
                         : letter == 'T' ? "request_time_"
                                         : "";
    snprintf(name, FIELD_NAME_BYTES, "%s%.*s", prefix, SLICE_ARG(argument));
    for (char *c = name; *c; c++)
        *c = (char)(*c == '-' ? '_' : is_letter(*c) ? *c | 0x20 : *c);
    return slice_of(name);
}

/* Gives the name that nginx has for the same thing, perhaps in `buffer`, or an empty one. */
static slice take_apache_directive(slice *rest, pattern_field *field, char buffer[FIELD_NAME_BYTES])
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
        {'D', "request_time_us"},
        {'T', "request_time"},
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

    if (argument.len > 0 && strchr("ioxeVT", letter))
        return name_with_argument(letter, argument, buffer);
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

static void drop_role(meaning *m, field_names *names)
{
    names->fields[m->field].meaning = (meaning){0};
    *m = (meaning){0};
}

/* These look like names for the size or a time, and are about something else. */
static bool is_misleading(slice name)
{
    return slice_is(name, "content_length") || slice_is(name, "date_local") ||
           slice_is(name, "duration");
}

static void take_field(slice *rest, bool nginx, field_names *names, pattern_field *field)
{
    char buffer[FIELD_NAME_BYTES];
    slice name;
    if (nginx)
        name = take_nginx_variable(rest);
    else
        name = take_apache_directive(rest, field, buffer);
    field->meaning = field_names_lookup(names, name);
    if (is_misleading(name) && field->meaning.rank != RANK_CHOSEN)
        drop_role(&field->meaning, names);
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

static bool touches_next(const pattern *p, size_t i)
{
    const pattern_field *field = &p->fields[i];
    return i + 1 < p->count && field->after.len == 0 && !field[1].opener && field->opener != '?';
}

/* An optional field is dropped if it cannot be told from its neighbour, or would never count. */
static void drop_unusable(pattern *p, field_names *names)
{
    bool has_cache = false;
    for (size_t i = 0; i < p->count; i++)
        has_cache |= p->fields[i].meaning.role == ROLE_CACHE;
    for (size_t i = 0; i < p->count; i++) {
        meaning *m = &p->fields[i].meaning;
        const bool touches = touches_next(p, i) || (i > 0 && touches_next(p, i - 1));
        if (m->role >= FIRST_OPTIONAL_ROLE &&
            (touches || (m->quirk == QUIRK_TOTAL_TIME && !has_cache)))
            drop_role(m, names);
    }
}

static bool check(pattern *p, cd_error *err)
{
    bool has_url = false;
    for (size_t i = 0; i < p->count; i++) {
        const pattern_field *field = &p->fields[i];
        const role r = field->meaning.role;
        has_url |= r == ROLE_URL;
        if (r != ROLE_NONE)
            p->wanted = i + 1;
        if (r != ROLE_NONE && r < FIRST_OPTIONAL_ROLE)
            p->needed = i + 1;
        if (touches_next(p, i) && (r != ROLE_NONE || field[1].meaning.role != ROLE_NONE))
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
    drop_unusable(out, names);
    return check(out, err);
}
