/* What `digestctl setup` reads, and the edits that it must be able to take back. */
#include <stdlib.h>

#include "plugin/nginx/setup/conf.h"
#include "plugin/setup/service.h"
#include "plugin/varnish/setup/setup.h"
#include "tests/fuzz/fuzz.h"

/* Wherever a block goes, and whichever lines are turned off, removal gives the text back. */
static void check_edits_are_undone(slice text, size_t offset, line_range lines)
{
    if (slice_has(text, "digestctl setup"))
        return;
    cd_buf edited = {0};
    cd_buf restored = {0};
    for (int disables = 0; disables <= 1; disables++) {
        cd_buf_clear(&edited);
        cd_buf_clear(&restored);
        cd_buf_put(&edited, text.at, text.len);
        if (disables)
            marks_disable(&edited, lines);
        marks_insert(&edited, disables ? marks_line_offset(text, lines.first) : offset,
                     slice_of("one\ntwo\n"));
        marks_set_block(&edited, slice_of("three\n"));
        REQUIRE(marks_find_block(buf_text(&edited)).first > 0);
        REQUIRE(marks_remove(buf_text(&edited), &restored, NULL));
        REQUIRE(texts_equal(buf_text(&restored), text));
    }
    cd_buf_free(&edited);
    cd_buf_free(&restored);
}

static bool run_marks(cd_span input)
{
    const slice text = text_of(input);
    cd_buf plain = {0};
    cd_error err = {0};
    const bool ok = marks_remove(text, &plain, &err);
    REQUIRE(ok ? plain.len <= text.len : err.text[0] != '\0');
    const size_t offset = plain.len > 0 ? (size_t)plain.data[0] * 7 % (plain.len + 1) : 0;
    if (plain.len > 0)
        check_edits_are_undone(buf_text(&plain), offset, (line_range){1, 1});
    cd_buf_free(&plain);
    return ok;
}

static const char *const marked_texts[] = {
    "a\n# BEGIN digestctl setup\nb\n# END digestctl setup\n#digestctl setup# c\n",
    "http {\r\n# BEGIN digestctl setup, in mid-line\r\nb\r\n# END digestctl setup\r\n }\r\n",
    "a\n# BEGIN digestctl setup, after an unended line\nb\n# END digestctl setup\n", NULL};

const target setup_marks_target = {"setup-marks", run_marks, marked_texts};

static bool run_unit(cd_span input)
{
    service_command command = {0};
    cd_error err = {0};
    const bool ok = service_command_parse_unit("unit", text_of(input), &command, &err);
    REQUIRE(ok || slice_starts(slice_of(err.text), "unit:"));
    for (size_t position = 0; service_command_option(&command, 'a', &position);)
        REQUIRE(position <= command.arguments.count);
    if (ok && command.is_known)
        check_edits_are_undone(text_of(input), 0, command.lines);
    service_command_free(&command);
    return ok;
}

static const char *const unit_texts[] = {
    "[Service]\nExecStart=/usr/sbin/varnishd \\\n# port\n  -a :6081 -a'b=:1' \\\n -f \"/a "
    "b%%\\\"\"\n",
    "ExecStart=\r\nExecStart = -/bin/x $OPTIONS -a \"\" 'a'\r\n", NULL};

const target setup_unit_target = {"setup-unit", run_unit, unit_texts};

static bool run_vcl(cd_span input)
{
    vcl_outline outline;
    cd_error err = {0};
    if (!vcl_outline_read(text_of(input), &outline, &err)) {
        REQUIRE(err.text[0] >= '1' && err.text[0] <= '9');
        return false;
    }
    REQUIRE(outline.include_offset <= input.len && outline.included.len < input.len);
    check_edits_are_undone(text_of(input), outline.include_offset, (line_range){1, 1});
    return true;
}

static const char *const vcl_texts[] = {
    "# a\n/* b */ vcl 4.1; // c\ninclude \"/etc/peerd.vcl\";\nimport peerd;\n",
    "vcl 4.0;sub a { set b = {\"c\"} + \"\"\"d\"\"\"; C{ e }C return (vcl(f)); }", NULL};

const target setup_vcl_target = {"setup-vcl", run_vcl, vcl_texts};

/* An include could name any file of this machine, so it ends the walk. */
static bool visit(void *context, const nginx_directive *d, cd_error *err)
{
    (void)context;
    REQUIRE(d->end > 0 && d->end <= d->file_text.len);
    REQUIRE(d->file_text.at[d->end - 1] == (d->opens_block ? '{' : ';'));
    REQUIRE(d->depth > 0 || !d->in_http);
    if (slice_is(d->words[0], "include"))
        return CD_FAIL(err, CD_INVALID, "an include");
    return true;
}

static bool run_nginx(cd_span input)
{
    char *path = fuzz_file("nginx.conf", input);
    cd_error err = {0};
    const bool ok = nginx_conf_walk(path, visit, NULL, &err);
    REQUIRE(ok || slice_starts(slice_of(err.text), path));
    free(path);
    return ok;
}

static const char *const nginx_texts[] = {
    "user a b; # c\r\nhttp { server { listen [::]:80 ssl; root \"a \\\" ${b}\"; } }",
    "http { a ${b}c#d\\; 'e'; content_by_lua_block { x = {'}'} -- }\n --[[ } ]] } }\n", NULL};

const target setup_nginx_target = {"setup-nginx", run_nginx, nginx_texts};
