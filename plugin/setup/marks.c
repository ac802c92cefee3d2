#include "plugin/setup/marks.h"

#define BEGIN "# BEGIN digestctl setup"
/* After these two, the line break that precedes the comment is ours too. */
#define BEGIN_MID_LINE BEGIN ", in mid-line"
#define BEGIN_AT_END BEGIN ", after an unended line"
#define END "# END digestctl setup"
#define DISABLED "#digestctl setup# "

/* With its ending. */
static slice next_line(slice *rest)
{
    const slice before = *rest;
    slice_until(rest, '\n');
    return (slice){before.at, before.len - rest->len};
}

/* An editor may have indented it. */
static bool is_comment(slice line, const char *comment)
{
    return slice_is(slice_trim(slice_until(&line, '\n')), comment);
}

static bool is_begin(slice line)
{
    return is_comment(line, BEGIN) || is_comment(line, BEGIN_MID_LINE) ||
           is_comment(line, BEGIN_AT_END);
}

static const char *ending_of(slice text)
{
    return slice_has(next_line(&text), "\r\n") ? "\r\n" : "\n";
}

size_t marks_line_offset(slice text, uint64_t line)
{
    slice rest = text;
    for (; line > 1 && rest.len > 0; line--)
        next_line(&rest);
    return text.len - rest.len;
}

line_range marks_find_block(slice text)
{
    uint64_t first = 0;
    for (uint64_t number = 1; text.len > 0; number++) {
        const slice line = next_line(&text);
        if (!first && is_begin(line))
            first = number;
        else if (first && is_comment(line, END))
            return (line_range){first, number};
    }
    return (line_range){0};
}

static void splice(cd_buf *text, size_t start, size_t end, const cd_buf *inserted)
{
    const slice old = buf_text(text);
    cd_buf result = {.failed = text->failed || inserted->failed};
    cd_buf_put(&result, old.at, start);
    cd_buf_put(&result, buf_text(inserted).at, inserted->len);
    cd_buf_put(&result, old.at + end, old.len - end);
    cd_buf_free(text);
    *text = result;
}

static void put_lines(cd_buf *out, slice lines, const char *ending)
{
    while (lines.len > 0) {
        const slice line = slice_until(&lines, '\n');
        cd_buf_put(out, line.at, line.len);
        cd_buf_puts(out, ending);
    }
}

void marks_insert(cd_buf *text, size_t offset, slice lines)
{
    const char *ending = ending_of(buf_text(text));
    cd_buf block = {0};
    if (offset == 0 || text->data[offset - 1] == '\n')
        cd_buf_printf(&block, BEGIN "%s", ending);
    else if (offset == text->len)
        cd_buf_printf(&block, "%s" BEGIN_AT_END "%s", ending, ending);
    else
        cd_buf_printf(&block, "%s" BEGIN_MID_LINE "%s", ending, ending);
    put_lines(&block, lines, ending);
    cd_buf_printf(&block, END "%s", ending);
    splice(text, offset, offset, &block);
    cd_buf_free(&block);
}

void marks_set_block(cd_buf *text, slice lines)
{
    const slice old = buf_text(text);
    const line_range block = marks_find_block(old);
    if (!block.first) {
        marks_insert(text, old.len, lines);
        return;
    }
    cd_buf inside = {0};
    put_lines(&inside, lines, ending_of(old));
    splice(text, marks_line_offset(old, block.first + 1), marks_line_offset(old, block.last),
           &inside);
    cd_buf_free(&inside);
}

void marks_disable(cd_buf *text, line_range lines)
{
    cd_buf prefix = {0};
    cd_buf_puts(&prefix, DISABLED);
    for (uint64_t line = lines.first; line <= lines.last; line++) {
        const size_t offset = marks_line_offset(buf_text(text), line);
        splice(text, offset, offset, &prefix);
    }
    cd_buf_free(&prefix);
}

/* The break was written with the same ending as the comment that follows it. */
static void remove_line_break(cd_buf *out, slice comment)
{
    if (out->len > 0 && out->data[out->len - 1] == '\n')
        out->len--;
    if (out->len > 0 && out->data[out->len - 1] == '\r' && slice_has(comment, "\r\n"))
        out->len--;
}

bool marks_remove(slice text, cd_buf *out, cd_error *err)
{
    uint64_t begun_at = 0;
    slice begin = {"", 0};
    for (uint64_t number = 1; text.len > 0; number++) {
        slice line = next_line(&text);
        if (!begun_at && is_begin(line)) {
            begun_at = number;
            begin = line;
        } else if (!begun_at) {
            if (slice_starts(line, DISABLED))
                line = slice_from(line, strlen(DISABLED));
            cd_buf_put(out, line.at, line.len);
        } else if (is_comment(line, END)) {
            begun_at = 0;
            /* A line that was added after the file's last must stay a line of its own. */
            const bool is_last = is_comment(begin, BEGIN_AT_END) && text.len == 0;
            if (is_last || is_comment(begin, BEGIN_MID_LINE))
                remove_line_break(out, begin);
        }
    }
    if (begun_at)
        return CD_FAIL(err, CD_INVALID, "%ju: this block has no \"" END "\" line; put it back",
                       (uintmax_t)begun_at);
    if (out->failed)
        return CD_FAIL_MEMORY(err);
    return true;
}
