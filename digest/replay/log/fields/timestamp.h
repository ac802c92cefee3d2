/* Times as logs and spreadsheets write them. */
#ifndef REPLAY_TIMESTAMP_H
#define REPLAY_TIMESTAMP_H

#include "digest/replay/log/fields/scan.h"

/* Times before 1973 are counted from some start, and are not dates. */
#define FIRST_DATE_MS UINT64_C(100000000000)

typedef enum date_order { DATES_UNKNOWN, DATES_DAY_FIRST, DATES_MONTH_FIRST } date_order;

/* How one file writes dates such as 03/04/2025. */
typedef struct date_style {
    date_order order;   /* if unknown, the first date that allows only one order sets it */
    char ambiguous[16]; /* a date that was read while the order was unknown, and allows both */
} date_style;

/*
 * Gives Unix time. Takes a count of seconds, or of milli-, micro- or nanoseconds as its size
 * shows, or a date with an optional time of day and zone. Without a zone it is UTC.
 */
bool timestamp_parse(slice text, date_style *style, uint64_t *time_ms);

/* Takes digits, with or without a decimal point, as seconds. */
bool timestamp_parse_seconds(slice text, uint64_t *time_ms);

/* From 1 to 12 if the text starts with a month's first three letters in English, or else 0. */
unsigned timestamp_month(slice text);

#endif
