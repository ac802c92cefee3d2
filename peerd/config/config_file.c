#include "peerd/config/config_file.h"

#include <ini.h>

#include "cabdigest/buf.h"
#include "digest/util/lines.h"

typedef struct reading {
    config_file_visitor *visit;
    void *context;
    slice line;
    uint64_t number;
    cd_error *err;
    bool refused;
} reading;

/* Trims blanks and also no-break spaces, which come with text pasted from a web page. */
static slice trim(slice text)
{
    static const char no_break[] = "\xc2\xa0";
    for (text = slice_trim(text);; text = slice_trim(text)) {
        if (slice_starts(text, no_break))
            text = slice_from(text, 2);
        else if (text.len >= 2 && slice_is(slice_from(text, text.len - 2), no_break))
            text.len -= 2;
        else
            return text;
    }
}

static slice unquote(slice text)
{
    const bool quoted = text.len >= 2 && (text.at[0] == '"' || text.at[0] == '\'') &&
                        text.at[text.len - 1] == text.at[0];
    return quoted ? (slice){text.at + 1, text.len - 2} : text;
}

/* A comment starts a word, outside quotes. */
static slice strip_comment(slice text)
{
    char quote = 0;
    for (size_t i = 0; i < text.len; i++) {
        const char c = text.at[i];
        if (quote ? c == quote : i == 0 && (c == '"' || c == '\''))
            quote = (char)(quote ? 0 : c);
        else if (!quote && (c == '#' || c == ';') && (i == 0 || is_blank(text.at[i - 1])))
            return slice_trim((slice){text.at, i});
    }
    return text;
}

/*
 * inih cuts a line at a length that is fixed when it is built. So it sees the start of each line
 * and finds the key, and the value is taken from the whole line.
 */
static int on_pair(void *context, const char *section, const char *key, const char *cut_value)
{
    (void)section, (void)cut_value;
    reading *r = context;
    const slice name = trim(slice_of(key));
    const slice after_key = trim(slice_from(r->line, strlen(key)));
    const slice value =
        unquote(trim(strip_comment(trim(slice_from(after_key, after_key.len > 0)))));
    char name_text[INI_MAX_LINE];
    snprintf(name_text, sizeof name_text, "%.*s", SLICE_ARG(name));
    cd_buf text = {0};
    cd_buf_printf(&text, "%.*s", (int)value.len, value.at);
    if (text.failed)
        r->refused = !CD_FAIL_MEMORY(r->err);
    else
        r->refused = !r->visit(r->context, name_text, (const char *)text.data, r->number, r->err);
    cd_buf_free(&text);
    return !r->refused;
}

static bool read_line(reading *r)
{
    char start[INI_MAX_LINE - 3];
    snprintf(start, sizeof start, "%.*s", SLICE_ARG(r->line));
    if (ini_parse_string(start, on_pair, r) == 0)
        return true;
    if (!r->refused)
        cd_error_set(r->err, CD_INVALID, "\"%s\" is not a setting; write key = value", start);
    return false;
}

bool config_file_walk(const char *path, config_file_visitor *visit, void *context, cd_error *err)
{
    lines *file = lines_open(path, err);
    if (!file)
        return false;
    reading r = {.visit = visit, .context = context, .err = err};
    while (lines_next(file, &r.line, err)) {
        r.number = lines_number(file);
        if (!read_line(&r)) {
            lines_blame(file, err);
            break;
        }
    }
    lines_close(file);
    return err->code == CD_OK;
}

typedef struct setter {
    const option_group *groups;
    text_list given;
} setter;

static bool set(void *context, const char *key, const char *value, uint64_t line, cd_error *err)
{
    (void)line;
    setter *s = context;
    return options_set(s->groups, key, value, &s->given, err);
}

bool config_file_read(const char *path, const option_group *groups, cd_error *err)
{
    if (!path)
        return true;
    setter s = {groups};
    const bool ok = config_file_walk(path, set, &s, err);
    text_list_free(&s.given);
    return ok;
}

bool config_file_put(cd_buf *out, slice key, slice value, cd_error *err)
{
    for (size_t i = 0; i < value.len; i++)
        if ((unsigned char)value.at[i] < ' ')
            return CD_FAIL(err, CD_INVALID, "%.*s has a control character in it", SLICE_ARG(key));
    const char *quote = slice_has(value, "\"") ? "'" : "\"";
    if (unquote(trim(strip_comment(trim(value)))).len == value.len)
        quote = "";
    else if (slice_has(value, quote))
        return CD_FAIL(err, CD_INVALID, "%.*s needs quotes, but has both kinds in it",
                       SLICE_ARG(key));
    cd_buf_printf(out, "%.*s = %s%.*s%s\n", SLICE_ARG(key), quote, (int)value.len, value.at, quote);
    return true;
}
