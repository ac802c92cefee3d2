/* The bans that the VMOD gets from siblings. */
#include <math.h>
#include <stdlib.h>

#include "plugin/varnish/parse/ban_text.h"
#include "tests/fuzz/fuzz.h"

static void put_quoted(cd_buf *out, const char *word)
{
    cd_buf_puts(out, " \"");
    for (; *word; word++)
        cd_buf_printf(out, "\\%03o", (unsigned char)*word);
    cd_buf_puts(out, "\"");
}

/* What is accepted cannot fail an assertion in Varnish, and means the same when quoted again. */
static void check(const ban_expression *ban)
{
    cd_buf text = {0};
    for (const ban_test *t = ban->tests; t < ban->tests + ban->count; t++) {
        REQUIRE(t->field < BAN_FIELDS && t->comparison < BAN_COMPARISONS);
        REQUIRE(strlen(t->field_name) <= BAN_MAX_FIELD_LEN && isfinite(t->duration_s));
        REQUIRE(t->field >= BAN_OBJ_TTL || t->comparison < BAN_GREATER);
        cd_buf_puts(&text, t == ban->tests ? "" : " &&");
        put_quoted(&text, t->field_name);
        put_quoted(&text, ban_comparison_names[t->comparison]);
        put_quoted(&text, t->operand);
    }
    const char *error;
    ban_expression *again = ban_parse(slice_of_bytes(text.data, text.len), &error);
    REQUIRE(again && again->count == ban->count);
    for (size_t i = 0; i < ban->count; i++) {
        REQUIRE(strcmp(again->tests[i].field_name, ban->tests[i].field_name) == 0);
        REQUIRE(strcmp(again->tests[i].operand, ban->tests[i].operand) == 0);
        REQUIRE(again->tests[i].comparison == ban->tests[i].comparison);
    }
    free(again);
    cd_buf_free(&text);
}

static bool run(cd_span input)
{
    const char *error = NULL;
    ban_expression *ban = ban_parse(text_of(input), &error);
    REQUIRE(ban ? ban->count > 0 : error && *error);
    if (!ban)
        return false;
    check(ban);
    free(ban);
    return true;
}

static const char *const texts[] = {
    "obj.http.X-Tags ~ \"((^|,)p\\\\d\\040\\\"\\x41(,|$))\" # 12 34",
    "req.url == /a && req.http.Host != \"\" && obj.status !~ ^5",
    "obj.ttl > 1.5h && obj.age <= \"30.000s\" && obj.keep == 0ms", NULL};

const target varnish_ban_target = {"varnish-ban", run, texts};
