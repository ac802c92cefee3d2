#include "digest/util/table.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdlib.h>

#include "digest/core/slice.h"

enum { MAX_COLUMNS = 32 };

void table_row(text_table *table, const char *format, ...)
{
    char *row;
    va_list args;
    va_start(args, format);
    const int len = vasprintf(&row, format, args);
    va_end(args);
    if (len < 0)
        return;
    for (char *c = row; *c; c++)
        if (((unsigned char)*c < ' ' && *c != '\t') || *c == '\x7f')
            *c = '?';
    slice rest = slice_of(row);
    for (size_t i = 0; table->align[i]; i++) {
        const slice cell = slice_until(&rest, '\t');
        text_list_add(&table->cells, cell.at, cell.len);
    }
    free(row);
}

/* In characters, if the text is UTF-8. */
static int width_of(const char *text)
{
    int width = 0;
    for (; *text; text++)
        width += (*text & 0xc0) != 0x80;
    return width;
}

void table_print(text_table *table, FILE *out)
{
    const size_t columns = strnlen(table->align, MAX_COLUMNS);
    int widths[MAX_COLUMNS] = {0};
    for (size_t i = 0; i < table->cells.count; i++)
        if (width_of(table->cells.items[i]) > widths[i % columns])
            widths[i % columns] = width_of(table->cells.items[i]);

    int pending_spaces = 0; /* written only if more text follows on the line */
    for (size_t i = 0; i < table->cells.count; i++) {
        const char *cell = table->cells.items[i];
        const int padding = widths[i % columns] - width_of(cell);
        const bool right = table->align[i % columns] == 'r';
        pending_spaces += right ? padding : 0;
        if (*cell) {
            fprintf(out, "%*s%s", pending_spaces, "", cell);
            pending_spaces = 0;
        }
        pending_spaces += 2 + (right ? 0 : padding);
        if (i % columns == columns - 1) {
            fputc('\n', out);
            pending_spaces = 0;
        }
    }
    text_list_free(&table->cells);
}

label label_count(uint64_t count)
{
    char digits[24];
    const int len = snprintf(digits, sizeof digits, "%" PRIu64, count);
    label result = {{0}};
    for (int i = 0, used = 0; i < len; i++) {
        if (i > 0 && (len - i) % 3 == 0)
            result.text[used++] = ',';
        result.text[used++] = digits[i];
    }
    return result;
}

label label_bytes(double bytes)
{
    static const char *const units[] = {"B", "kB", "MB", "GB", "TB", "PB"};
    size_t unit = 0;
    for (; bytes >= 1000 && unit + 1 < COUNT_OF(units); unit++)
        bytes /= 1000;
    label result;
    snprintf(result.text, sizeof result.text, "%.*f %s", unit > 0, bytes, units[unit]);
    return result;
}

label label_seconds(double seconds)
{
    static const struct {
        const char *name;
        double seconds;
    } units[] = {{"days", 86400}, {"h", 3600}, {"min", 60}, {"s", 1}};
    size_t unit = 0;
    while (unit + 1 < COUNT_OF(units) && seconds < 2 * units[unit].seconds)
        unit++;
    label result;
    snprintf(result.text, sizeof result.text, "%.1f %s", seconds / units[unit].seconds,
             units[unit].name);
    return result;
}
