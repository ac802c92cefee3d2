/*
 * CSV and TSV. The header is the first line that names a column of URLs or keys. If --field gives
 * that column by its number, there is none.
 */
#include <stdio.h>

#include "digest/replay/log/fields/field_set.h"

enum { MAX_HELD_BYTES = 64 << 10 };

typedef struct table {
    char separator; /* NUL until the header */
    meaning columns[MAX_COLUMNS];
    size_t count;
    size_t roles;  /* columns that have one */
    size_t needed; /* up to the last column that a row cannot do without */

    /* The lines so far of a row that has a line break inside quotes. */
    uint32_t held_lines;
    size_t held_len;
    char held[MAX_HELD_BYTES];
} table;

typedef struct row {
    slice rest;
    char separator;
    char *scratch;
    bool ended;
    bool in_quotes; /* the text ended there */
    bool ragged;    /* something followed a closing quote, as in JSON */
} row;

static slice take_quoted(row *r)
{
    slice cell = slice_until(&r->rest, '"');
    r->in_quotes = cell.at + cell.len == r->rest.at;
    if (!slice_starts(r->rest, "\""))
        return cell;
    char *const start = r->scratch;
    r->scratch = mempcpy(r->scratch, cell.at, cell.len);
    while (slice_starts(r->rest, "\"")) {
        *r->scratch++ = '"';
        r->rest = slice_from(r->rest, 1);
        cell = slice_until(&r->rest, '"');
        r->in_quotes = cell.at + cell.len == r->rest.at;
        r->scratch = mempcpy(r->scratch, cell.at, cell.len);
    }
    return (slice){start, (size_t)(r->scratch - start)};
}

/* Cells copied from a web page come with no-break spaces. */
static slice trim_cell(slice cell)
{
    for (;;) {
        cell = slice_trim(cell);
        if (slice_starts(cell, "\xc2\xa0"))
            cell = slice_from(cell, 2);
        else if (cell.len >= 2 && slice_is(slice_from(cell, cell.len - 2), "\xc2\xa0"))
            cell.len -= 2;
        else
            return cell;
    }
}

static slice take_cell(row *r)
{
    while (slice_starts(r->rest, " "))
        r->rest = slice_from(r->rest, 1);
    const bool quoted = slice_starts(r->rest, "\"");
    r->rest = slice_from(r->rest, quoted);
    slice inside = {0};
    if (quoted)
        inside = take_quoted(r);
    const slice plain = slice_until(&r->rest, r->separator);
    r->ragged |= quoted && slice_trim(plain).len > 0;
    r->ended = plain.at + plain.len == r->rest.at;
    return trim_cell(quoted ? inside : plain);
}

/* "/index.url" is a value, whatever it ends with. */
static bool may_be_name(const parser *p, slice cell)
{
    return !memchr(cell.at, '/', cell.len) || p->names.chosen[ROLE_URL].len > 0;
}

static bool is_header(const parser *p, slice line, char separator)
{
    const table *t = p->state;
    row r = {line, separator, p->scratch};
    size_t count = 0;
    size_t roles = 0;
    bool has_url = false;
    for (; !r.ended && !r.ragged; count++) {
        const slice name = take_cell(&r);
        if (count == 0 && slice_is(name, "#fields"))
            return false; /* Zeek's, which has one cell more than its rows */
        const role named = may_be_name(p, name) ? field_names_role(&p->names, name) : ROLE_NONE;
        roles += named != ROLE_NONE && named < FIRST_OPTIONAL_ROLE;
        has_url |= named == ROLE_URL;
    }
    return has_url && count >= 2 && !r.ragged && roles >= t->roles;
}

/* The columns are named by the line's cells, or else by their numbers. */
static void set_columns(parser *p, slice line, char separator, bool is_numbered)
{
    table *t = p->state;
    row r = {line, separator, p->scratch};
    t->separator = separator;
    t->roles = 0;
    t->needed = 0;
    size_t count = 0;
    for (; !r.ended; count++) {
        slice name = take_cell(&r);
        char number[24];
        if (is_numbered)
            name = (slice){number, (size_t)snprintf(number, sizeof number, "%zu", count + 1)};
        if (count >= MAX_COLUMNS)
            continue;
        t->columns[count] =
            may_be_name(p, name) ? field_names_lookup(&p->names, name) : (meaning){0};
        if (t->columns[count].role != ROLE_NONE && t->columns[count].role < FIRST_OPTIONAL_ROLE) {
            t->roles++;
            t->needed = count + 1;
        }
    }
    t->count = count < MAX_COLUMNS ? count : MAX_COLUMNS;
    if (count > MAX_COLUMNS)
        p->excess_columns = count;
}

static const char separators[] = "\t,;|";

/* Changes nothing unless the line is a header, and as good as the last. */
static bool find_header(parser *p, slice line)
{
    for (const char *separator = separators; *separator; separator++) {
        if (memchr(line.at, *separator, line.len) && is_header(p, line, *separator)) {
            set_columns(p, line, *separator, false);
            return true;
        }
    }
    return false;
}

static size_t count_cells(parser *p, slice line, char separator)
{
    size_t count = 0;
    for (row r = {line, separator, p->scratch}; !r.ended; count++)
        take_cell(&r);
    return count;
}

/* Takes the separator that gives the first row the most cells. */
static bool number_columns(parser *p, slice line)
{
    uint64_t url_column;
    if (!slice_to_uint(p->names.chosen[ROLE_URL], 10, &url_column))
        return false;
    char best = separators[0];
    for (const char *separator = separators; *separator; separator++)
        if (count_cells(p, line, *separator) > count_cells(p, line, best))
            best = *separator;
    if (count_cells(p, line, best) < url_column)
        return false;
    set_columns(p, line, best, true);
    return true;
}

static line_kind read_row(parser *p, slice line, record *out, bool *in_quotes)
{
    const table *t = p->state;
    row r = {line, t->separator, p->scratch};
    fields_begin(p);
    size_t count = 0;
    size_t filled = 0; /* up to the last cell that is not empty */
    while (!r.ended) {
        const slice cell = take_cell(&r);
        if (count < t->count && cell.len > 0)
            fields_add(p, t->columns[count], cell);
        count++;
        filled = cell.len > 0 ? count : filled;
    }
    *in_quotes = r.in_quotes;
    if (filled == 0 && !r.in_quotes)
        return LINE_HEADER; /* a spreadsheet's blank line */
    /* With a cell too many or too few, the others may be in the wrong columns. */
    const bool lost_last_tabs = t->separator == '\t' && count > 1;
    if (r.in_quotes || filled > t->count || (count < t->needed && !lost_last_tabs))
        return LINE_MALFORMED;
    const line_kind kind = fields_to_record(p, out);
    /* Without a time or a status to fail on, a header would pass for a row. */
    if (kind == LINE_RECORD && !out->has_time && !out->has_status &&
        !memchr(out->object.at, '/', out->object.len) && out->object.len > 0 &&
        is_letter(out->object.at[0]) && field_names_role(&p->names, out->object) == ROLE_URL)
        return LINE_MALFORMED;
    return kind;
}

static bool has_odd_quotes(slice line)
{
    bool odd = false;
    for (size_t i = 0; i < line.len; i++)
        odd ^= line.at[i] == '"';
    return odd;
}

/* Lines that lie wholly inside a cell are only counted, so the cell may have any length. */
static bool hold(table *t, slice line)
{
    if (t->held_lines == 0 || has_odd_quotes(line)) {
        if (line.len >= sizeof t->held - t->held_len)
            return false;
        memcpy(t->held + t->held_len, line.at, line.len);
        t->held_len += line.len;
        t->held[t->held_len++] = ' ';
    }
    t->held_lines++;
    return true;
}

/*
 * A line that can be a row by itself is one, so an unclosed quote costs only its own line. The
 * survey must not see the trial, or a cell's prose would count against the columns' names.
 */
static bool continues_row(parser *p, slice line)
{
    survey *const suspended = p->survey;
    p->survey = NULL;
    const bool is_row = read_row(p, line, &(record){0}, &(bool){false}) == LINE_RECORD;
    p->survey = suspended;
    return !is_row || has_odd_quotes(line);
}

static line_kind parse(parser *p, slice line, record *out)
{
    table *t = p->state;
    bool in_quotes = false;
    line_kind kind = LINE_MALFORMED;
    if (t->held_lines > 0 && continues_row(p, line) && hold(t, line)) {
        kind = read_row(p, (slice){t->held, t->held_len}, out, &in_quotes);
        if (in_quotes)
            return LINE_MALFORMED;
        out->joined_lines = t->held_lines - 1;
    } else if (t->separator || number_columns(p, line)) {
        kind = read_row(p, line, out, &in_quotes);
    }
    t->held_lines = 0;
    t->held_len = 0;
    if (kind != LINE_MALFORMED)
        return kind;
    /* Files joined with cat have more headers, and Excel may put "sep=;" before one. */
    if (find_header(p, line) || (line.len == 5 && slice_starts(line, "sep=")))
        return LINE_HEADER;
    if (in_quotes)
        hold(t, line);
    return slice_starts(line, "#") ? LINE_OTHER : LINE_MALFORMED;
}

const format format_csv = {.name = "csv",
                           .is_log = true,
                           .has_names = true,
                           .keeps_tabs = true,
                           .is_surveyed = true,
                           .state_bytes = sizeof(table),
                           .parse = parse};
