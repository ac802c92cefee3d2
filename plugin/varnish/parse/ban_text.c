#include "plugin/varnish/parse/ban_text.h"

#include <math.h>
#include <stdlib.h>

enum { MAX_TESTS = 256 };

const char *const ban_field_names[BAN_FIELDS] = {"req.url",    "req.http.", "obj.http.",
                                                 "obj.status", "obj.ttl",   "obj.age",
                                                 "obj.grace",  "obj.keep",  "obj.last_hit"};

const char *const ban_comparison_names[BAN_COMPARISONS] = {"==", "!=", "~", "!~",
                                                           ">",  ">=", "<", "<="};

typedef struct reader {
    slice rest;
    char *room; /* for the words, without their quotes and escapes */
    const char *error;
} reader;

/* What follows a backslash: a letter, a quote, up to three octal digits, or x and two hex. */
static char take_escape(reader *r)
{
    static const char names[] = "nrt\"\\";
    static const char meanings[] = "\n\r\t\"\\";
    const slice rest = r->rest;
    const char *name = rest.len > 0 && rest.at[0] ? strchr(names, rest.at[0]) : NULL;
    uint64_t code = 0;
    size_t len = 0;
    if (name) {
        code = (uint64_t)meanings[name - names];
        len = 1;
    } else if (rest.len >= 3 && rest.at[0] == 'x') {
        len = slice_to_uint((slice){rest.at + 1, 2}, 16, &code) ? 3 : 0;
    } else {
        for (; len < 3 && len < rest.len && rest.at[len] >= '0' && rest.at[len] <= '7'; len++)
            code = 8 * code + (uint64_t)(rest.at[len] - '0');
    }
    if (len == 0 || code == 0 || code > UINT8_MAX)
        r->error = "it has an invalid backslash sequence";
    r->rest = slice_from(rest, len);
    return (char)code;
}

/* NULL at the end, at a comment, and after an error. */
static const char *take_word(reader *r)
{
    r->rest = slice_trim(r->rest);
    if (r->error || r->rest.len == 0 || r->rest.at[0] == '#')
        return NULL;
    const char *word = r->room;
    bool in_quotes = r->rest.at[0] == '"';
    r->rest = slice_from(r->rest, in_quotes);
    while (r->rest.len > 0 && !r->error) {
        const char c = r->rest.at[0];
        r->rest = slice_from(r->rest, 1);
        if (in_quotes ? c == '"' : is_blank(c)) {
            in_quotes = false;
            break;
        }
        if (c == '\0')
            r->error = "it has a NUL";
        if (c == '\\')
            *r->room++ = take_escape(r);
        else
            *r->room++ = c;
    }
    *r->room++ = '\0';
    if (in_quotes && !r->error)
        r->error = "a quote is not closed";
    return r->error ? NULL : word;
}

static ban_field find_field(const char *name)
{
    for (ban_field f = 0; f < BAN_FIELDS; f++) {
        const size_t len = strlen(ban_field_names[f]);
        const bool has_header = f == BAN_REQ_HEADER || f == BAN_OBJ_HEADER;
        if (strncmp(name, ban_field_names[f], len) == 0 && has_header == (name[len] != '\0'))
            return f;
    }
    return BAN_FIELDS;
}

static bool read_duration(const char *text, double *seconds)
{
    static const struct {
        const char *name;
        double seconds;
    } units[] = {{"ms", 0.001}, {"s", 1},      {"m", 60},      {"h", 3600},
                 {"d", 86400},  {"w", 604800}, {"y", 31536000}};
    char *unit;
    const double number = strtod(text, &unit);
    for (size_t i = 0; unit != text && i < sizeof units / sizeof *units; i++) {
        *seconds = number * units[i].seconds;
        if (slice_is(slice_trim(slice_of(unit)), units[i].name))
            return isfinite(*seconds);
    }
    return false;
}

/* Returns an error, or NULL. */
static const char *take_test(reader *r, ban_test *t)
{
    *t = (ban_test){.field_name = take_word(r)};
    const char *comparison = take_word(r);
    t->operand = take_word(r);
    if (!t->field_name || !comparison || !t->operand)
        return r->error ? r->error : "a test needs a field, an operator and an operand";
    t->field = find_field(t->field_name);
    if (t->field == BAN_FIELDS || strlen(t->field_name) > BAN_MAX_FIELD_LEN)
        return "a field's name is unknown, or too long";
    while (t->comparison < BAN_COMPARISONS &&
           strcmp(comparison, ban_comparison_names[t->comparison]) != 0)
        t->comparison++;
    const bool is_pattern = t->comparison == BAN_MATCHES || t->comparison == BAN_DOES_NOT_MATCH;
    const bool is_duration = t->field >= BAN_OBJ_TTL;
    if (t->comparison == BAN_COMPARISONS ||
        (is_duration ? is_pattern : t->comparison >= BAN_GREATER))
        return "an operator is unknown, or does not suit its field";
    return is_duration && !read_duration(t->operand, &t->duration_s) ? "a duration is invalid"
                                                                     : NULL;
}

ban_expression *ban_parse(slice text, const char **error)
{
    size_t capacity = 1;
    for (size_t i = 1; i < text.len && capacity < MAX_TESTS; i++)
        capacity += text.at[i - 1] == '&' && text.at[i] == '&';
    ban_expression *ban = malloc(sizeof *ban + capacity * sizeof(ban_test) + text.len + 1);
    *error = "out of memory";
    if (!ban)
        return NULL;
    reader r = {text, (char *)&ban->tests[capacity], NULL};
    const char *joint = NULL;
    ban->count = 0;
    do {
        if (joint && strcmp(joint, "&&") != 0)
            r.error = "tests are joined by &&";
        else if (ban->count == capacity)
            r.error = "it has too many tests";
        else
            r.error = take_test(&r, &ban->tests[ban->count++]);
    } while ((joint = take_word(&r)));
    *error = r.error;
    if (!r.error)
        return ban;
    free(ban);
    return NULL;
}
