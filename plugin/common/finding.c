#include <stdarg.h>

#include "digest/util/json.h"
#include "plugin/common/plugin.h"

void plugin_finding(json_t *findings, const char *check, const char *fix, const char *format, ...)
{
    char detail[1024];
    va_list args;
    va_start(args, format);
    vsnprintf(detail, sizeof detail, format, args);
    va_end(args);
    json_array_append_new(findings,
                          json_pack("{so sb so so}", "check", json_text(slice_of(check)), "ok",
                                    !fix, "detail", json_text(slice_of(detail)), "cure",
                                    fix ? json_text(slice_of(fix)) : json_null()));
}
