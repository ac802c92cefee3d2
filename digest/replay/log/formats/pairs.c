/* Lines of names and values: LTSV's name:value between tabs, and logfmt's name=value. */
#include "digest/replay/log/fields/field_set.h"
#include "digest/replay/log/fields/json_scan.h"
#include "digest/replay/log/fields/name_cache.h"

enum { MIN_PAIRS = 2 };

static size_t name_len(slice text)
{
    size_t len = 0;
    while (len < text.len &&
           (is_letter(text.at[len]) || is_digit(text.at[len]) || text.at[len] == '_' ||
            text.at[len] == '-' || text.at[len] == '.' || text.at[len] == '@'))
        len++;
    return len;
}

/* What ends a value without quotes: whichever of these first has a name and a sign after it. */
static char separator_of(slice line)
{
    if (memchr(line.at, '\t', line.len))
        return '\t';
    for (size_t i = 0; i < line.len; i++) {
        if (line.at[i] != ' ' && line.at[i] != ',' && line.at[i] != ';' && line.at[i] != '|')
            continue;
        const slice rest = slice_trim(slice_from(line, i + 1));
        if (name_len(rest) > 0 && slice_starts(slice_from(rest, name_len(rest)), "="))
            return line.at[i];
    }
    return ' ';
}

static slice take_value(slice *rest, char separator, char *scratch)
{
    slice value;
    if (separator != '\t' && slice_starts(*rest, "\"") && json_take_string(rest, &value)) {
        slice_until(rest, separator);
        return json_unescape(value, scratch);
    }
    value = slice_trim(slice_until(rest, separator));
    const bool is_quoted = value.len >= 2 && value.at[0] == '"' && value.at[value.len - 1] == '"';
    return is_quoted ? (slice){value.at + 1, value.len - 2} : value;
}

static meaning meaning_of(parser *p, slice name)
{
    bool is_new;
    meaning *known = name_cache_find(p->state, name_hash(name, 0), &is_new);
    if (is_new)
        *known = field_names_lookup(&p->names, name);
    return *known;
}

static line_kind parse(parser *p, slice line, record *out)
{
    const char separator = separator_of(slice_from(line, name_len(line)));
    size_t pairs = 0;
    size_t words = 0;
    fields_begin(p);
    for (slice rest = line; (rest = slice_trim(rest)).len > 0;) {
        const slice name = {rest.at, name_len(rest)};
        rest = slice_from(rest, name.len);
        const bool is_pair =
            name.len > 0 && !is_digit(name.at[0]) &&
            (slice_starts(rest, "=") || (separator == '\t' && slice_starts(rest, ":")));
        rest = slice_from(rest, is_pair);
        const slice value = take_value(&rest, separator, p->scratch + (rest.at - line.at));
        if (is_pair && value.len > 0)
            fields_add(p, meaning_of(p, name), value);
        pairs += is_pair;
        words += !is_pair;
    }
    /* A fixed format may have a few pairs at its end. */
    return pairs >= MIN_PAIRS && pairs > words ? fields_to_record(p, out) : LINE_MALFORMED;
}

const format format_pairs = {.name = "pairs",
                             .is_log = true,
                             .has_names = true,
                             .is_surveyed = true,
                             .state_bytes = sizeof(name_cache),
                             .parse = parse};
