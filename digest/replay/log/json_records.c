#include "digest/replay/log/json_records.h"

#include "digest/replay/log/fields/json_scan.h"

static slice skip_space(slice text)
{
    while (text.len > 0 && (is_blank(text.at[0]) || text.at[0] == '\n'))
        text = slice_from(text, 1);
    return text;
}

static bool take_char(slice *rest, char c)
{
    *rest = skip_space(*rest);
    const bool found = rest->len > 0 && rest->at[0] == c;
    *rest = slice_from(*rest, found);
    return found;
}

/* `rest` follows an object's opening brace. Only plain values may come before its records. */
static bool is_wrapper(slice rest)
{
    for (slice name;
         slice_starts(rest = skip_space(rest), "\"") && json_take_string(&rest, &name);) {
        if (!take_char(&rest, ':') || take_char(&rest, '{'))
            return false;
        if (take_char(&rest, '['))
            return slice_is_anycase(name, "records");
        if (slice_starts(rest, "\""))
            json_take_string(&rest, &name);
        slice_until(&rest, ',');
    }
    return false;
}

static void follow_syntax(json_records *r, char c)
{
    if (r->in_string) {
        r->in_string = c != '"' || r->after_backslash;
        r->after_backslash = c == '\\' && !r->after_backslash;
    } else if (c == '"') {
        r->in_string = true;
    } else if (c == '{' || c == '[') {
        r->in_record |= c == '{' && r->depth == r->record_depth;
        r->depth++;
    } else if ((c == '}' || c == ']') && r->depth > 0) {
        r->depth--;
    }
}

static void rewrite(void *context, char *text, size_t len)
{
    json_records *r = context;
    for (char *c = text; c < text + len; c++) {
        if (*c == '\n' && r->in_string) { /* a line that was cut costs only its own record */
            *r = (json_records){r->record_depth, r->in_record ? r->record_depth : r->depth};
            continue;
        }
        follow_syntax(r, *c);
        if (!r->in_record || *c == '\n' || *c == '\r')
            *c = r->after_record ? '\n' : ' ';
        r->after_record = r->in_record && r->depth == r->record_depth;
        r->in_record &= !r->after_record;
    }
}

bool json_records_attach(json_records *records, lines *file, cd_error *err)
{
    slice rest;
    if (!lines_peek(file, &rest, err))
        return false;
    if (take_char(&rest, '[')) {
        if (!take_char(&rest, '{'))
            return true;
        records->record_depth = 1;
    } else {
        if (!take_char(&rest, '{'))
            return true;
        records->record_depth = is_wrapper(rest) ? 2 : 0;
        const slice after_brace = slice_trim(rest);
        if (records->record_depth == 0 && !slice_starts(after_brace, "\n"))
            return true; /* it has one object a line */
    }
    lines_rewrite(file, rewrite, records);
    return true;
}
