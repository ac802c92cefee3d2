#include "digest/replay/log/lookalike.h"

#include "digest/replay/log/fields/grade.h"

static size_t count_lines(const sample *s, bool (*test)(slice line))
{
    size_t count = 0;
    for (size_t i = 0; i < s->count; i++)
        count += test(sample_line(s, i));
    return count;
}

static bool looks_like_json(slice line)
{
    line = slice_trim(line);
    return slice_starts(line, "{") || slice_starts(line, "[{") || slice_starts(line, "}") ||
           slice_has(line, "\": ") || slice_has(line, "{\"");
}

static bool looks_like_cells(slice line)
{
    return slice_has(line, ",") || slice_has(line, ";") || slice_has(line, "|") ||
           slice_has(line, "\t");
}

/* A URL may have commas too, but no method or date after one, and numbers only in its query. */
static bool has_cells_after_url(slice line)
{
    for (const char *separator = ",;|"; *separator; separator++) {
        slice rest = line;
        const bool in_query = slice_has(slice_until(&rest, *separator), "?");
        while (rest.len > 0) {
            const slice cell = slice_until(&rest, *separator);
            if (value_is_method(cell) || grade_value(ROLE_TIME, cell) == GRADE_TYPICAL ||
                (!in_query && slice_to_uint(cell, 10, &(uint64_t){0})))
                return true;
        }
    }
    return false;
}

static bool looks_like_key(slice line)
{
    if (looks_like_json(line) || slice_starts(line, "<"))
        return false;
    const bool is_url = slice_starts(line, "/") || slice_starts(line, "http");
    return !looks_like_cells(line) || (is_url && !has_cells_after_url(line));
}

bool lookalike_may_be_keys(const sample *s, bool in_envelopes)
{
    if (2 * count_lines(s, looks_like_json) > s->count)
        return false;
    if (in_envelopes)
        return true;
    const slice first = sample_line(s, 0);
    const bool has_header = looks_like_cells(first) && !slice_has(first, "/") &&
                            !slice_starts(first, "#") &&
                            count_lines(s, looks_like_cells) == s->count;
    return !has_header && 2 * count_lines(s, looks_like_key) > s->count;
}

bool lookalike_refuse(const sample *s, const field_names *names, cd_error *err)
{
    const slice url = names->chosen[ROLE_URL];
    if (url.len > 0)
        return CD_FAIL(err, CD_INVALID, "no line has a field \"%.*s\", which --field names",
                       SLICE_ARG(url));
    if (2 * count_lines(s, looks_like_json) > s->count)
        return CD_FAIL(
            err, CD_UNSUPPORTED,
            "it looks like JSON, but no line is one object with a URL and a readable time and "
            "status; name the fields with --field url=NAME, or if the records are in a member of "
            "it, "
            "take them out with jq -c '.MEMBER[]'");
    if (2 * count_lines(s, looks_like_cells) > s->count)
        return CD_FAIL(err, CD_UNSUPPORTED,
                       "not a log or trace of a known format; name a table's column of URLs with "
                       "--field url=NAME or, if it has no header, by its number, as in --field "
                       "url=3; describe the lines with --log-format, or take each as a "
                       "key with --format keys");
    return CD_FAIL(err, CD_UNSUPPORTED,
                   "not a log or trace of a known format; describe its lines with --log-format or, "
                   "if they are name=value pairs, name the URL's with --field url=NAME");
}

static bool is_number(slice line)
{
    return slice_to_uint(line, 10, &(uint64_t){0});
}

static bool has_slash(slice line)
{
    return slice_has(line, "/");
}

bool lookalike_has_title(const sample *s, const field_names *names)
{
    const slice first = sample_line(s, 0);
    if (s->count < 3 || !(is_letter(first.at[0]) || first.at[0] == '"') || has_slash(first))
        return false;
    return field_names_role(names, first) == ROLE_URL ||
           count_lines(s, is_number) == s->count - 1 || count_lines(s, has_slash) == s->count - 1;
}
