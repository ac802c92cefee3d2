/* The "savings" of a status or of the mesh, formatted for people. */
#ifndef CTL_SAVINGS_H
#define CTL_SAVINGS_H

#include <jansson.h>

#include "digest/util/table.h"

/* Each may be "unknown", and the first two may start with "at least". */
label savings_fetches(const json_t *savings);
label savings_bytes(const json_t *savings);
label savings_share(const json_t *savings);

/* Adds a row for each, to a table of two columns. */
void savings_add_rows(text_table *table, const json_t *savings);

/* Prints a blank line and a table, unless there are none. */
void savings_print_hosts(json_t *hosts);

#endif
