/* Lines as the user's own format string describes them. */
#include "digest/replay/log/fields.h"
#include "digest/replay/log/pattern.h"

static bool start(parser *p, cd_error *err)
{
    return pattern_compile(p->log_format, &p->names, p->state, err);
}

/* Whether the character at `i` is part of a value, though it looks like the end of one. */
static bool is_inside(slice text, size_t i)
{
    size_t backslashes = 0;
    while (text.at[i] == '"' && backslashes < i && text.at[i - 1 - backslashes] == '\\')
        backslashes++;
    /* nginx joins the values of several upstreams with ", " and " : ". */
    const bool in_list = text.at[i] == ' ' && i > 0 &&
                         (text.at[i - 1] == ',' || slice_starts(slice_from(text, i), " : ") ||
                          (i > 1 && slice_starts(slice_from(text, i - 2), " : ")));
    return in_list || backslashes % 2 == 1;
}

/* Takes a value and the text that ends it. A line may go on after the last field. */
static bool take_value(slice *rest, slice after, size_t spaces, slice *value)
{
    const bool is_last = after.len == 0;
    if (is_last)
        after = slice_of(" ");
    for (size_t i = 0; i < rest->len; i++) {
        const char *found = memchr(rest->at + i, after.at[0], rest->len - i);
        if (!found)
            break;
        i = (size_t)(found - rest->at);
        if (*found == ' ' && spaces > 0) {
            spaces--;
        } else if (rest->len - i >= after.len && memcmp(found, after.at, after.len) == 0 &&
                   !is_inside(*rest, i)) {
            *value = (slice){rest->at, i};
            *rest = slice_from(*rest, i + after.len);
            return true;
        }
    }
    /* Lines come trimmed, so blanks before empty last fields are gone. */
    after = slice_trim(after);
    if (rest->len < after.len || memcmp(rest->at + rest->len - after.len, after.at, after.len) != 0)
        return false;
    *value = (slice){rest->at, rest->len - after.len};
    *rest = slice_from(*rest, rest->len);
    return true;
}

/* Takes the first of fields that touch, as in $host$request_uri or %U%q. */
static slice take_touching(slice *text, const pattern_field *field)
{
    size_t len = field->opener == '?' ? slice_starts(*text, "?") : text->len;
    const char *next = field[1].opener ? memchr(text->at, field[1].opener, text->len) : NULL;
    if (next)
        len = (size_t)(next - text->at);
    const slice value = {text->at, len};
    *text = slice_from(*text, len);
    return value;
}

static line_kind parse(parser *p, slice line, record *out)
{
    const pattern *shape = p->state;
    if (line.len < shape->lead.len || memcmp(line.at, shape->lead.at, shape->lead.len) != 0)
        return LINE_MALFORMED;
    line = slice_from(line, shape->lead.len);

    field_set set = {0};
    for (size_t i = 0; i < shape->needed; i++) {
        size_t last = i;
        while (shape->fields[last].after.len == 0 && last + 1 < shape->count)
            last++;
        slice text;
        if (!take_value(&line, shape->fields[last].after, shape->fields[last].spaces, &text))
            return LINE_MALFORMED;
        for (; i < last; i++)
            fields_add(&set, shape->fields[i].meaning, take_touching(&text, &shape->fields[i]));
        fields_add(&set, shape->fields[i].meaning, text);
    }
    return fields_to_record(&set, p, out);
}

const format format_custom = {.name = "custom",
                              .is_log = true,
                              .has_names = true,
                              .keeps_tabs = true,
                              .state_bytes = sizeof(pattern),
                              .start = start,
                              .parse = parse};
