/* W3C extended, from IIS, CloudFront and others. A "#Fields:" line names the columns after it. */
#include "digest/replay/log/fields.h"

enum { MAX_COLUMNS = 256, DATE_LEN = 10 };

typedef struct layout {
    meaning columns[MAX_COLUMNS];
    size_t count;        /* up to the last that has a role */
    char date[DATE_LEN]; /* from "#Date:", for a log that has only the time of day */
    bool has_date;
} layout;

static line_kind parse_directive(parser *p, slice line)
{
    layout *l = p->state;
    const slice name = slice_until(&line, ':');
    if (slice_is(name, "#Fields")) {
        l->count = 0;
        for (size_t i = 0; i < MAX_COLUMNS && slice_trim(line).len > 0; i++) {
            l->columns[i] = field_names_lookup(&p->names, slice_word(&line));
            if (l->columns[i].role != ROLE_NONE)
                l->count = i + 1;
        }
    } else if (slice_is(name, "#Date")) {
        const slice date = slice_word(&line);
        l->has_date = date.len == DATE_LEN;
        if (l->has_date)
            memcpy(l->date, date.at, DATE_LEN);
    } else if (!slice_is(name, "#Version") && !slice_is(name, "#Software")) {
        return LINE_OTHER;
    }
    return LINE_HEADER;
}

static slice take_value(slice *rest, bool tabbed)
{
    if (tabbed)
        return slice_trim(slice_until(rest, '\t'));
    *rest = slice_trim(*rest);
    if (!slice_starts(*rest, "\""))
        return slice_word(rest);
    *rest = slice_from(*rest, 1);
    return field_take_quoted(rest);
}

static line_kind parse(parser *p, slice line, record *out)
{
    const layout *l = p->state;
    if (slice_starts(line, "#"))
        return parse_directive(p, line);
    if (l->count == 0)
        return LINE_MALFORMED;

    field_set set = {0};
    const bool tabbed = memchr(line.at, '\t', line.len) != NULL;
    for (size_t i = 0; i < l->count; i++) {
        if (line.len == 0)
            return LINE_MALFORMED;
        fields_add(&set, l->columns[i], take_value(&line, tabbed));
    }
    if (l->has_date && set.meanings[ROLE_TIME].rank)
        fields_add(&set, (meaning){ROLE_DATE, 1}, (slice){l->date, DATE_LEN});
    return fields_to_record(&set, p, out);
}

const format format_w3c = {.name = "w3c",
                           .is_log = true,
                           .has_names = true,
                           .state_bytes = sizeof(layout),
                           .parse = parse};
