/* The options that say how to read the files. */
#include <strings.h>

#include "digest/replay/log/fields/pattern.h"
#include "digest/replay/log/formats/formats.h"
#include "digest/replay/log/settings.h"

static const char *date_order_name(size_t i)
{
    static const char *const names[] = {"dmy", "mdy", NULL};
    return names[i];
}

static const char *order_name(size_t i)
{
    static const char *const names[] = {"auto", "time", "given", NULL};
    return names[i];
}

enum { MIN_SLICE_BYTES = 1 << 10, MAX_SLICE_BYTES = 1 << 30 };

/* A bare k, m or g is binary, as in nginx's `slice 1m`. */
static bool parse_slice(const option *opt, const char *text, void *field, cd_error *err)
{
    static const struct {
        const char *name;
        double bytes;
    } units[] = {{"", 1},        {"B", 1},         {"k", 1 << 10},   {"m", 1 << 20},
                 {"g", 1 << 30}, {"KiB", 1 << 10}, {"MiB", 1 << 20}, {"GiB", 1 << 30},
                 {"kB", 1e3},    {"MB", 1e6},      {"GB", 1e9}};
    char *unit;
    const double number = strtod(text, &unit);
    unit += *unit == ' ';
    for (size_t i = 0; i < COUNT_OF(units); i++) {
        const double bytes = number * units[i].bytes;
        if (strcasecmp(unit, units[i].name) == 0 && bytes >= opt->min && bytes <= opt->max) {
            *(uint64_t *)field = (uint64_t)bytes;
            return true;
        }
    }
    return CD_FAIL(err, CD_INVALID, "is not a size from 1k to 1g; write one like 1m or 1048576");
}

static const option_type option_slice = {parse_slice, NULL};

#define AT(field) offsetof(trace_settings, field)

const option trace_options[] = {
    {"format", "NAME", &option_choice, AT(format), "auto", "The files' format",
     .choice = format_choice},
    {"log-format", "STRING", &option_text, AT(log_format), NULL,
     "Read lines by this log_format of nginx, or LogFormat of Apache or varnishncsa"},
    {"field", "ROLE=NAME", &option_texts, AT(fields), NULL,
     "Name the column or JSON field that has the url, query, host, time, date, method, status, "
     "size, client, range, cache (hit or miss), cacheable, cache-control, expires, ttl or "
     "origin-time. May repeat"},
    {"slice", "BYTES", &option_slice, AT(slice_bytes), NULL,
     "Model a cache that stores objects in slices of this size, as nginx's slice 1m does",
     .min = MIN_SLICE_BYTES, .max = MAX_SLICE_BYTES},
    {"date-order", "NAME", &option_choice, AT(date_order), NULL,
     "How to read a date such as 03/04/2025", .choice = date_order_name},
    {"order", "NAME", &option_choice, AT(order), "auto",
     "Merge several files by time, as suits logs, or play them as given, as suits traces",
     .choice = order_name},
    {"rate", "REQ_PER_S", &option_number, AT(rate), NULL,
     "Give a clock to a trace that has none, or replace the log's", .min = 1e-3, .max = 1e9},
    {0},
};

bool trace_settings_check(const trace_settings *settings, cd_error *err)
{
    field_names names = {0};
    pattern compiled = {0};
    cd_error cause;
    for (size_t i = 0; i < settings->fields.count; i++)
        if (!field_names_choose(&names, settings->fields.items[i], &cause))
            return CD_FAIL(err, cause.code, "--field \"%.120s\" %s", settings->fields.items[i],
                           cause.text);
    if (!settings->log_format)
        return true;
    if (settings->format && format_named(settings->format))
        return CD_FAIL(err, CD_INVALID, "--format and --log-format both give the format; keep one");
    if (pattern_compile(settings->log_format, &names, &compiled, &cause))
        return true;
    return CD_FAIL(err, cause.code, "--log-format \"%.120s\" %s", settings->log_format, cause.text);
}
