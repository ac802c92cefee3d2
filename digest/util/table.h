/* Tables and numbers for people. */
#ifndef UTIL_TABLE_H
#define UTIL_TABLE_H

#include <stdio.h>

#include "digest/util/options.h"

/* Set `align` to a letter for each column, 'l' or 'r', and leave the rest zero. */
typedef struct text_table {
    const char *align;
    text_list cells;
} text_table;

/* Adds a row, whose cells are separated by tabs. Other control characters are shown as '?'. */
void table_row(text_table *table, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Prints the table and frees it. */
void table_print(text_table *table, FILE *out);

/* A short string by value, so that several can be arguments of one call. */
typedef struct label {
    char text[32];
} label;

label label_count(uint64_t count);   /* 1,245,184 */
label label_bytes(double bytes);     /* 7.5 kB */
label label_seconds(double seconds); /* 3.2 h */

#endif
