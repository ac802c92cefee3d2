#include "plugin/varnish/vmod/ban_spec.h"

#include <stdlib.h>

#include <vav.h>
#include <vre.h>
#include <vsb.h>

enum { LENGTH_AT = 8, FLAGS_AT = 12, TESTS_AT = 16, FLAG_NO_DEDUP = 1 << 5, PADDING = 0xff };
enum { MAX_FIELD_LEN = 120 }; /* Varnish asserts that a header's name is short */

typedef enum field {
    REQ_URL = 0x18,
    REQ_HEADER,
    OBJ_HEADER,
    OBJ_STATUS,
    OBJ_TTL, /* this and the rest are durations */
    OBJ_AGE,
    OBJ_GRACE,
    OBJ_KEEP,
    OBJ_LAST_HIT,
} field;

static const char *const field_names[] = {"req.url",    "req.http.", "obj.http.",
                                          "obj.status", "obj.ttl",   "obj.age",
                                          "obj.grace",  "obj.keep",  "obj.last_hit"};

typedef enum comparison {
    EQUAL = 0x10,
    UNEQUAL,
    MATCHES,
    DOES_NOT_MATCH,
    GREATER,
    AT_LEAST,
    LESS,
    AT_MOST,
} comparison;

static const char *const comparison_names[] = {"==", "!=", "~", "!~", ">", ">=", "<", "<="};

/* A ban matches if all its tests do. */
typedef struct test {
    field field;
    const char *header; /* as HEADER() takes it */
    comparison comparison;
    const char *text;
    const vre_t *pattern;
    vtim_dur duration;
} test;

static uint64_t read_big_endian(const uint8_t *bytes, size_t len)
{
    uint64_t value = 0;
    for (size_t i = 0; i < len; i++)
        value = value << 8 | bytes[i];
    return value;
}

static double read_double(const uint8_t *bytes)
{
    const uint64_t bits = read_big_endian(bytes, sizeof bits);
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static const uint8_t *end_of(const uint8_t *spec)
{
    return spec + read_big_endian(spec + LENGTH_AT, 4);
}

/* Padding, a length that is padded to a pointer's size, then the bytes. */
static const void *take_lump(const uint8_t **at)
{
    while (**at == PADDING)
        (*at)++;
    const uint8_t *bytes = *at + PRNDUP(4);
    *at = bytes + read_big_endian(*at, 4);
    return bytes;
}

static test take_test(const uint8_t **at)
{
    test t = {.field = *(*at)++};
    if (t.field == REQ_HEADER || t.field == OBJ_HEADER) {
        t.header = (const char *)*at;
        *at += **at + 2;
    }
    const void *operand = take_lump(at);
    if (t.field >= OBJ_TTL)
        t.duration = read_double(operand);
    else
        t.text = operand;
    t.comparison = *(*at)++;
    if (t.comparison == MATCHES || t.comparison == DOES_NOT_MATCH)
        t.pattern = take_lump(at);
    return t;
}

/* As in Varnish, an absent header is unequal to everything, and passes no test of a pattern. */
static bool text_passes(const test *t, const char *value)
{
    if (!value)
        return t->comparison == UNEQUAL;
    if (!t->pattern)
        return (strcmp(value, t->text) == 0) == (t->comparison == EQUAL);
    const int result = VRE_match(t->pattern, value, 0, 0, NULL);
    if (result < VRE_ERROR_NOMATCH)
        return true; /* a limit was hit, so it is not known to differ */
    return (result >= 0) == (t->comparison == MATCHES);
}

static bool duration_passes(const test *t, vtim_dur value)
{
    switch (t->comparison) {
    case EQUAL:
        return value == t->duration;
    case UNEQUAL:
        return value != t->duration;
    case GREATER:
        return value > t->duration;
    case AT_LEAST:
        return value >= t->duration;
    case LESS:
        return value < t->duration;
    default:
        return value <= t->duration;
    }
}

static bool passes(const test *t, const struct busyobj *bo, vtim_real banned_at)
{
    const struct objcore *oc = bo->fetch_objcore;
    const char *value = NULL;
    switch (t->field) {
    case REQ_URL:
        return text_passes(t, bo->bereq0->hd[HTTP_HDR_URL].b);
    case OBJ_STATUS:
        return text_passes(t, bo->beresp->hd[HTTP_HDR_STATUS].b);
    case REQ_HEADER:
    case OBJ_HEADER:
        http_GetHdr(t->field == REQ_HEADER ? bo->bereq0 : bo->beresp, HEADER(t->header), &value);
        return text_passes(t, value);
    case OBJ_TTL:
        return duration_passes(t, oc->t_origin + oc->ttl - banned_at);
    case OBJ_AGE:
        return duration_passes(t, banned_at - oc->t_origin);
    case OBJ_GRACE:
        return duration_passes(t, oc->grace);
    case OBJ_KEEP:
        return duration_passes(t, oc->keep);
    default: /* the object was never hit here */
        return duration_passes(t, banned_at - oc->t_origin);
    }
}

bool ban_spec_matches(const uint8_t *spec, const struct busyobj *bo)
{
    for (const uint8_t *at = spec + TESTS_AT, *end = end_of(spec); at < end;) {
        const test t = take_test(&at);
        if (!passes(&t, bo, read_double(spec)))
            return false;
    }
    return true;
}

bool ban_spec_is_repeatable(const uint8_t *spec)
{
    return !(spec[FLAGS_AT] & FLAG_NO_DEDUP);
}

static void write_escaped(struct vsb *out, const char *text, size_t len)
{
    for (size_t i = 0; i < len; i++) {
        const unsigned char c = (unsigned char)text[i];
        if (c == '"' || c == '\\')
            VSB_printf(out, "\\%c", c);
        else if (c <= ' ' || c > '~')
            VSB_printf(out, "\\%03o", c);
        else
            VSB_putc(out, c);
    }
}

static void write_test(struct vsb *out, const test *t)
{
    VSB_cat(out, field_names[t->field - REQ_URL]);
    if (t->header)
        write_escaped(out, t->header + 1, header_name_len(HEADER(t->header)) - 1);
    VSB_printf(out, " %s \"", comparison_names[t->comparison - EQUAL]);
    if (t->text)
        write_escaped(out, t->text, strlen(t->text));
    else
        VSB_printf(out, "%.3fs", t->duration);
    VSB_putc(out, '"');
}

char *ban_spec_to_text(const uint8_t *spec)
{
    struct vsb *out = VSB_new_auto();
    if (!out)
        return NULL;
    for (const uint8_t *at = spec + TESTS_AT, *end = end_of(spec); at < end;) {
        const test t = take_test(&at);
        write_test(out, &t);
        if (at < end)
            VSB_cat(out, " && ");
    }
    char *text = VSB_finish(out) == 0 ? strdup(VSB_data(out)) : NULL;
    VSB_destroy(&out);
    return text;
}

/* `words` is FIELD OPERATOR OPERAND, and again after each "&&". Returns an error, or NULL. */
static const char *add_tests(struct ban_proto *ban, char *const *words)
{
    for (;; words += 4) {
        if (!words[0] || !words[1] || !words[2])
            return "a test needs a field, an operator and an operand";
        if (strlen(words[0]) > MAX_FIELD_LEN)
            return "a field's name is too long";
        const char *error = BAN_AddTest(ban, words[0], words[1], words[2]);
        if (error || !words[3])
            return error;
        if (strcmp(words[3], "&&") != 0)
            return "tests are joined by &&";
    }
}

bool ban_issue(const char *text)
{
    char **words = VAV_Parse(text, NULL, ARGV_COMMENT);
    struct ban_proto *ban = BAN_Build();
    const char *error = words && ban ? words[0] : "out of memory";
    if (!error)
        error = add_tests(ban, words + 1);
    if (!error)
        error = BAN_Commit(ban);
    if (error)
        log_message("a sibling's ban is invalid here: ", error);
    if (error && ban)
        BAN_Abandon(ban);
    if (words)
        VAV_Free(words);
    return !error;
}
