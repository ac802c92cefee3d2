/* W3C extended, from IIS, CloudFront and others, and Zeek. "#Fields:" names the columns after it.
 */
#include "digest/replay/log/fields/field_set.h"

enum { DATE_LEN = 10 };

typedef struct layout {
    meaning columns[MAX_COLUMNS];
    size_t count;        /* up to the last that has a role */
    size_t needed;       /* up to the last that a line cannot do without */
    char date[DATE_LEN]; /* from "#Date:", for a log that has only the time of day */
    bool has_date;
} layout;

static void read_names(parser *p, slice names)
{
    layout *l = p->state;
    size_t count = 0;
    l->count = l->needed = 0;
    for (slice name = take_word(&names); name.len > 0; name = take_word(&names)) {
        if (++count > MAX_COLUMNS)
            continue;
        const meaning m = field_names_lookup(&p->names, name);
        l->columns[count - 1] = m;
        if (m.role != ROLE_NONE)
            l->count = count;
        if (m.role != ROLE_NONE && m.role < FIRST_OPTIONAL_ROLE)
            l->needed = count;
    }
    if (count > MAX_COLUMNS)
        p->excess_columns = count;
}

static line_kind parse_directive(parser *p, slice line)
{
    layout *l = p->state;
    const slice name = slice_until(&line, slice_starts(line, "#fields\t") ? '\t' : ':');
    if (slice_is(name, "#Fields") || slice_is(name, "#fields")) {
        read_names(p, line);
    } else if (slice_is(name, "#Date") || slice_is(name, "#Start-Date")) {
        const slice date = take_word(&line);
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
        return take_word(rest);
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

    fields_begin(p);
    const bool tabbed = memchr(line.at, '\t', line.len) != NULL;
    size_t count = 0;
    for (; count < l->count && line.len > 0; count++)
        fields_add(p, l->columns[count], take_value(&line, tabbed));
    if (count < l->needed)
        return LINE_MALFORMED;
    if (l->has_date && fields_have(&p->set, ROLE_TIME))
        fields_add(p, (meaning){RANK_WEAKEST, ROLE_DATE}, (slice){l->date, DATE_LEN});
    return fields_to_record(p, out);
}

const format format_w3c = {.name = "w3c",
                           .is_log = true,
                           .has_names = true,
                           .is_surveyed = true,
                           .state_bytes = sizeof(layout),
                           .parse = parse};
