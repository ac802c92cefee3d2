#include "digest/replay/log/fields/timestamp.h"

#include <stdio.h>

enum { DAY_S = 86400, MAX_NUMBER_LEN = 39 };

typedef struct civil_date {
    unsigned year, month, day;
} civil_date;

static char peek(const slice *rest)
{
    return (char)(rest->len > 0 ? rest->at[0] : '\0');
}

static bool take(slice *rest, char c)
{
    const bool found = rest->len > 0 && rest->at[0] == c;
    *rest = slice_from(*rest, found);
    return found;
}

/* Returns how many digits it took. */
static inline size_t take_digits(slice *rest, size_t most, unsigned *value)
{
    size_t len = 0;
    for (*value = 0; len < most && len < rest->len && is_digit(rest->at[len]); len++)
        *value = 10 * *value + (unsigned)(rest->at[len] - '0');
    *rest = slice_from(*rest, len);
    return len;
}

/* The digits after a decimal point or comma, as thousandths. */
static unsigned take_fraction(slice *rest)
{
    unsigned ms = 0;
    if (peek(rest) != '.' && peek(rest) != ',')
        return 0;
    *rest = slice_from(*rest, 1);
    for (unsigned unit = 100; is_digit(peek(rest)); unit /= 10, *rest = slice_from(*rest, 1))
        ms += unit * (unsigned)(rest->at[0] - '0');
    return ms;
}

static void skip_letters(slice *rest)
{
    while (is_letter(peek(rest)))
        *rest = slice_from(*rest, 1);
}

static inline void skip_separators(slice *rest)
{
    for (char c = peek(rest); c == '/' || c == '-' || c == ' ' || c == '.' || c == ',';
         c = peek(rest))
        *rest = slice_from(*rest, 1);
}

unsigned timestamp_month(slice text)
{
    static const char names[] = "janfebmaraprmayjunjulaugsepoctnovdec";
    for (size_t i = 0; text.len >= 3 && i < sizeof names - 1; i += 3)
        if ((text.at[0] | 0x20) == names[i] && (text.at[1] | 0x20) == names[i + 1] &&
            (text.at[2] | 0x20) == names[i + 2])
            return (unsigned)i / 3 + 1;
    return 0;
}

static bool take_month_name(slice *rest, unsigned *month)
{
    *month = is_letter(peek(rest)) ? timestamp_month(*rest) : 0;
    if (*month)
        skip_letters(rest);
    return *month > 0;
}

/* `date` has the first number as its day. Dates with dots always do. */
static void infer_order(civil_date *date, slice written, date_style *style)
{
    if (style->order == DATES_UNKNOWN && date->day != date->month) {
        if (date->day > 12 || memchr(written.at, '.', written.len))
            style->order = DATES_DAY_FIRST;
        else if (date->month > 12)
            style->order = DATES_MONTH_FIRST;
        else
            snprintf(style->ambiguous, sizeof style->ambiguous, "%.*s", SLICE_ARG(written));
    }
    if (style->order == DATES_MONTH_FIRST)
        *date = (civil_date){date->year, date->day, date->month};
}

/* 2025-03-04, 20250304, 04/Mar/2025, Mar 4, 2025 or 04/03/2025, after any day of the week. */
static bool take_date(slice *rest, date_style *style, civil_date *date)
{
    if (is_letter(peek(rest)) && !timestamp_month(*rest)) {
        skip_letters(rest);
        skip_separators(rest);
    }
    const char *start = rest->at;
    bool named = take_month_name(rest, &date->month);
    if (named)
        skip_separators(rest);
    const size_t first_len = take_digits(rest, 4, &date->day);
    skip_separators(rest);
    if (!named)
        named = take_month_name(rest, &date->month);
    if (!named)
        take_digits(rest, 2, &date->month);
    skip_separators(rest);
    if (first_len == 4) {
        date->year = date->day;
        return take_digits(rest, 2, &date->day) > 0;
    }
    const size_t year_len = take_digits(rest, 4, &date->year);
    if (year_len != 2 && year_len != 4)
        return false;
    if (year_len == 2)
        date->year += date->year < 70 ? 2000 : 1900;
    if (!named)
        infer_order(date, (slice){start, (size_t)(rest->at - start)}, style);
    return true;
}

static bool days_since_1970(civil_date date, int64_t *days)
{
    static const uint16_t before[] = {0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365};
    const unsigned leap = date.year % 4 == 0 && (date.year % 100 != 0 || date.year % 400 == 0);
    if (date.year < 1970 || date.month < 1 || date.month > 12 || date.day < 1 ||
        date.day + before[date.month - 1] > before[date.month] + (date.month == 2 ? leap : 0))
        return false;
    const int64_t years = date.year - 1;
    const int64_t days_to_1970 = 719162;
    *days = 365 * years + years / 4 - years / 100 + years / 400 - days_to_1970 +
            before[date.month - 1] + (date.month > 2 ? leap : 0) + date.day - 1;
    return true;
}

static bool take_time_of_day(slice *rest, int64_t *ms)
{
    unsigned hour;
    unsigned minute;
    unsigned second;
    take_digits(rest, 2, &hour);
    take(rest, ':');
    if (take_digits(rest, 2, &minute) != 2)
        return false;
    take(rest, ':');
    take_digits(rest, 2, &second);
    const unsigned fraction = take_fraction(rest);
    if (slice_starts(*rest, "\xe2\x80\xaf")) /* the narrow space that ICU puts before AM */
        *rest = slice_from(*rest, 3);
    take(rest, ' ');
    const int half = peek(rest) | 0x20;
    if ((half == 'a' || half == 'p') && rest->len >= 2 && (rest->at[1] | 0x20) == 'm') {
        hour = hour % 12 + (half == 'p' ? 12 : 0);
        *rest = slice_trim(slice_from(*rest, 2));
    }
    *ms = 1000 * (int64_t)(3600 * hour + 60 * minute + second) + fraction;
    return hour <= 24 && minute < 60 && second <= 60;
}

/* Names of zones are passed over: most have several meanings. */
static bool take_zone(slice *rest, int64_t *east_ms)
{
    unsigned hours = 0;
    unsigned minutes = 0;
    skip_letters(rest);
    const bool west = take(rest, '-');
    if (west || take(rest, '+')) {
        take_digits(rest, 2, &hours);
        take(rest, ':');
        take_digits(rest, 2, &minutes);
        take(rest, ' ');
        skip_letters(rest);
    }
    *east_ms = (west ? -60000 : 60000) * (int64_t)(60 * hours + minutes);
    return hours <= 24 && minutes < 60;
}

__attribute__((flatten)) static bool parse_civil(slice rest, date_style *style, uint64_t *time_ms)
{
    civil_date date;
    int64_t days;
    int64_t of_day_ms = 0;
    int64_t east_ms = 0;
    if (!take_date(&rest, style, &date))
        return false;
    if (!days_since_1970(date, &days))
        return false;
    for (char c = peek(&rest); c == ':' || c == 'T' || c == ' ' || c == ',' || c == '@';
         c = peek(&rest))
        rest = slice_from(rest, 1);
    if (rest.len > 0 && !take_time_of_day(&rest, &of_day_ms))
        return false;
    if (!take_zone(&rest, &east_ms))
        return false;
    const int64_t ms = days * DAY_S * 1000 + of_day_ms - east_ms;
    *time_ms = (uint64_t)ms;
    return rest.len == 0 && ms >= 0;
}

static bool parse_decimal(slice text, uint64_t *whole, unsigned *thousandths)
{
    size_t len = 0;
    for (*whole = 0; len < text.len && len < 19 && is_digit(text.at[len]); len++)
        *whole = 10 * *whole + (unsigned)(text.at[len] - '0');
    text = slice_from(text, len);
    *thousandths = take_fraction(&text);
    return len > 0 && text.len == 0;
}

/* 1.7e+09, as JSON encoders may write a time. */
static bool parse_exponent(slice text, uint64_t *whole, unsigned *thousandths)
{
    char copy[MAX_NUMBER_LEN + 1];
    double value;
    if (!slice_to_double(text, &value) || value < 0 || value >= 1e19)
        return false;
    snprintf(copy, sizeof copy, "%.6f", value);
    return parse_decimal(slice_of(copy), whole, thousandths);
}

bool timestamp_parse_seconds(slice text, uint64_t *time_ms)
{
    uint64_t seconds;
    unsigned ms;
    if (!parse_decimal(text, &seconds, &ms) || seconds >= UINT64_C(100000000000))
        return false;
    *time_ms = 1000 * seconds + ms;
    return true;
}

bool timestamp_parse(slice text, date_style *style, uint64_t *time_ms)
{
    uint64_t count;
    unsigned ms;
    if (text.len >= 2 && text.at[0] == '[' && text.at[text.len - 1] == ']')
        text = (slice){text.at + 1, text.len - 2};
    /* Fourteen digits are 20250304101500, unless they are a time in the 24th century or later. */
    if (!parse_decimal(text, &count, &ms) ||
        (text.len == 14 && count >= UINT64_C(10000000000000))) {
        if (parse_civil(text, style, time_ms))
            return true;
        if (!parse_exponent(text, &count, &ms))
            return false;
    }
    if (count < UINT64_C(100000000000))
        count = 1000 * count + ms;
    while (count >= UINT64_C(100000000000000))
        count /= 1000;
    *time_ms = count;
    return true;
}
