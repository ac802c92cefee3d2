#include "plugin/varnish/vmod/ban_spec.h"

#include <stdlib.h>

#include <vre.h>
#include <vsb.h>

enum { LENGTH_AT = 8, TESTS_AT = 16, PADDING = 0xff, FIRST_OPERATOR = 0x10, FIRST_FIELD = 0x18 };

static uint64_t read_big_endian(const char *bytes, size_t len)
{
    uint64_t value = 0;
    for (size_t i = 0; i < len; i++)
        value = value << 8 | (uint8_t)bytes[i];
    return value;
}

/* It is empty if there are fewer, and then so is `rest`. */
static slice take_bytes(slice *rest, size_t len)
{
    const slice taken = {rest->at, len <= rest->len ? len : 0};
    *rest = slice_from(*rest, len <= rest->len ? len : rest->len);
    return taken;
}

static unsigned take_byte(slice *rest)
{
    const slice byte = take_bytes(rest, 1);
    return (unsigned)read_big_endian(byte.at, byte.len);
}

/* Padding, a length that is padded to a pointer's size, then the bytes. */
static slice take_lump(slice *rest)
{
    while (rest->len > 0 && (uint8_t)rest->at[0] == PADDING)
        take_byte(rest);
    const slice length = take_bytes(rest, PRNDUP(4));
    return take_bytes(rest, length.len > 0 ? read_big_endian(length.at, 4) : 0);
}

static void write_escaped(struct vsb *out, slice text)
{
    for (size_t i = 0; i < text.len; i++) {
        const unsigned char c = (unsigned char)text.at[i];
        if (c == '"' || c == '\\')
            VSB_printf(out, "\\%c", c);
        else if (c <= ' ' || c > '~')
            VSB_printf(out, "\\%03o", c);
        else
            VSB_putc(out, c);
    }
}

static bool write_test(struct vsb *out, slice *rest)
{
    const unsigned field = take_byte(rest) - FIRST_FIELD;
    if (field >= BAN_FIELDS)
        return false;
    VSB_cat(out, ban_field_names[field]);
    if (field == BAN_REQ_HEADER || field == BAN_OBJ_HEADER) {
        slice name = take_bytes(rest, take_byte(rest) + 1);
        write_escaped(out, slice_until(&name, ':'));
    }
    slice operand = take_lump(rest);
    const unsigned comparison = take_byte(rest) - FIRST_OPERATOR;
    if (comparison >= BAN_COMPARISONS || (field >= BAN_OBJ_TTL && operand.len != sizeof(double)))
        return false;
    if (comparison == BAN_MATCHES || comparison == BAN_DOES_NOT_MATCH)
        take_lump(rest); /* the compiled pattern */
    VSB_printf(out, " %s \"", ban_comparison_names[comparison]);
    if (field >= BAN_OBJ_TTL) {
        const uint64_t bits = read_big_endian(operand.at, operand.len);
        double seconds;
        memcpy(&seconds, &bits, sizeof seconds);
        VSB_printf(out, "%.3fs", seconds);
    } else {
        write_escaped(out, slice_until(&operand, '\0'));
    }
    VSB_cat(out, rest->len > 0 ? "\" && " : "\"");
    return true;
}

char *ban_spec_to_text(const uint8_t *spec, size_t len)
{
    slice rest = slice_of_bytes(spec, len);
    bool is_known = len > TESTS_AT && read_big_endian(rest.at + LENGTH_AT, 4) == len;
    struct vsb *out = VSB_new_auto();
    if (!out)
        return NULL;
    take_bytes(&rest, TESTS_AT);
    while (is_known && rest.len > 0)
        is_known = write_test(out, &rest);
    char *text = VSB_finish(out) == 0 && is_known ? strdup(VSB_data(out)) : NULL;
    VSB_destroy(&out);
    return text;
}

static const char *commit(struct ban_proto *proto, const ban_expression *ban, vtim_real until)
{
    const char *error = NULL;
    for (const ban_test *t = ban->tests; !error && t < ban->tests + ban->count; t++)
        error = BAN_AddTest(proto, t->field_name, ban_comparison_names[t->comparison], t->operand);
    const vtim_dur least_age = VTIM_real() - until;
    if (!error && least_age > 0) {
        char age[64];
        snprintf(age, sizeof age, "%.0fms", floor(1e3 * least_age));
        error = BAN_AddTest(proto, "obj.age", ">=", age);
    }
    return error ? error : BAN_Commit(proto);
}

const char *ban_issue(slice text, vtim_real until)
{
    const char *error;
    ban_expression *ban = ban_parse(text, &error);
    if (!ban)
        return error;
    struct ban_proto *proto = BAN_Build();
    /* Varnish's own message goes with the proto. */
    const bool issued = proto && !commit(proto, ban, until);
    if (proto && !issued)
        BAN_Abandon(proto);
    free(ban);
    return issued ? NULL : "Varnish refuses it";
}

struct ban_matcher {
    ban_expression *ban;
    vre_t *patterns[]; /* for each test that has one */
};

ban_matcher *ban_matcher_new(slice text)
{
    const char *error;
    ban_expression *ban = ban_parse(text, &error);
    ban_matcher *matcher = ban ? calloc(1, sizeof *matcher + ban->count * sizeof(vre_t *)) : NULL;
    if (!matcher) {
        free(ban);
        return NULL;
    }
    matcher->ban = ban;
    for (size_t i = 0; i < ban->count; i++) {
        const ban_test *t = &ban->tests[i];
        if (t->comparison != BAN_MATCHES && t->comparison != BAN_DOES_NOT_MATCH)
            continue;
        matcher->patterns[i] = VRE_compile(t->operand, 0, &(int){0}, &(int){0}, 0);
        if (!matcher->patterns[i]) {
            ban_matcher_free(matcher);
            return NULL;
        }
    }
    return matcher;
}

void ban_matcher_free(ban_matcher *matcher)
{
    if (!matcher)
        return;
    for (size_t i = 0; i < matcher->ban->count; i++)
        if (matcher->patterns[i])
            VRE_free(&matcher->patterns[i]);
    free(matcher->ban);
    free(matcher);
}

const ban_expression *ban_matcher_tests(const ban_matcher *matcher)
{
    return matcher->ban;
}

/* As in Varnish, an absent header is unequal to everything, and passes no test of a pattern. */
static bool text_passes(const ban_test *t, const vre_t *pattern, const char *value)
{
    if (!value)
        return t->comparison == BAN_UNEQUAL;
    if (!pattern)
        return (strcmp(value, t->operand) == 0) == (t->comparison == BAN_EQUAL);
    const int result = VRE_match(pattern, value, 0, 0, NULL);
    if (result < VRE_ERROR_NOMATCH)
        return true; /* a limit was hit, so it is not known to differ */
    return (result >= 0) == (t->comparison == BAN_MATCHES);
}

static bool duration_passes(const ban_test *t, vtim_dur value)
{
    switch (t->comparison) {
    case BAN_EQUAL:
        return value == t->duration_s;
    case BAN_UNEQUAL:
        return value != t->duration_s;
    case BAN_GREATER:
        return value > t->duration_s;
    case BAN_AT_LEAST:
        return value >= t->duration_s;
    case BAN_LESS:
        return value < t->duration_s;
    default:
        return value <= t->duration_s;
    }
}

static const char *header_of(const struct http *message, const ban_test *t)
{
    const char *name = t->field_name + strlen(ban_field_names[t->field]);
    const size_t len = strlen(name);
    char counted[BAN_MAX_FIELD_LEN + 3] = {(char)(len + 1)};
    stpcpy(stpcpy(counted + 1, name), ":");
    const char *value = NULL;
    http_GetHdr(message, HEADER(counted), &value);
    return value;
}

static bool passes(const ban_test *t, const vre_t *pattern, const struct busyobj *bo,
                   vtim_real banned_at)
{
    const struct objcore *oc = bo->fetch_objcore;
    switch (t->field) {
    case BAN_REQ_URL:
        return text_passes(t, pattern, bo->bereq0->hd[HTTP_HDR_URL].b);
    case BAN_OBJ_STATUS:
        return text_passes(t, pattern, bo->beresp->hd[HTTP_HDR_STATUS].b);
    case BAN_REQ_HEADER:
        return text_passes(t, pattern, header_of(bo->bereq0, t));
    case BAN_OBJ_HEADER:
        return text_passes(t, pattern, header_of(bo->beresp, t));
    case BAN_OBJ_TTL:
        return duration_passes(t, oc->t_origin + oc->ttl - banned_at);
    case BAN_OBJ_GRACE:
        return duration_passes(t, oc->grace);
    case BAN_OBJ_KEEP:
        return duration_passes(t, oc->keep);
    default: /* its age, which is also the time since its last hit here */
        return duration_passes(t, banned_at - oc->t_origin);
    }
}

bool ban_matches(const ban_matcher *matcher, const struct busyobj *bo, vtim_real banned_at)
{
    for (size_t i = 0; i < matcher->ban->count; i++)
        if (!passes(&matcher->ban->tests[i], matcher->patterns[i], bo, banned_at))
            return false;
    return true;
}
