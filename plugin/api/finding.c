#include "plugin/api/finding.h"

#include <stdarg.h>

#include "digest/util/json.h"

__attribute__((format(printf, 5, 0))) static void append(json_t *findings, const char *check,
                                                         bool ok, const char *fix,
                                                         const char *format, va_list args)
{
    char detail[1024];
    vsnprintf(detail, sizeof detail, format, args);
    json_array_append_new(findings,
                          json_pack("{so sb so so}", "check", json_text(slice_of(check)), "ok", ok,
                                    "detail", json_text(slice_of(detail)), "cure",
                                    fix ? json_text(slice_of(fix)) : json_null()));
}

void plugin_finding(json_t *findings, const char *check, const char *fix, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    append(findings, check, !fix, fix, format, args);
    va_end(args);
}

void plugin_warning(json_t *findings, const char *check, const char *fix, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    append(findings, check, true, fix, format, args);
    va_end(args);
}
