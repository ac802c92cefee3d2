#include "plugin/common/plugin.h"

#include <stdarg.h>

#include "digest/util/json.h"
#include "plugin/nginx/nginx.h"
#include "plugin/squid/squid.h"
#include "plugin/varnish/varnish.h"

const plugin *plugin_at(size_t i)
{
    static const plugin *const plugins[] = {&squid_plugin, &nginx_plugin, &varnish_plugin, NULL};
    return plugins[i];
}

void plugin_finding(json_t *findings, const char *check, const char *cure, const char *format, ...)
{
    char detail[1024];
    va_list args;
    va_start(args, format);
    vsnprintf(detail, sizeof detail, format, args);
    va_end(args);
    json_array_append_new(findings,
                          json_pack("{so sb so so}", "check", json_text(slice_of(check)), "ok",
                                    !cure, "detail", json_text(slice_of(detail)), "cure",
                                    cure ? json_text(slice_of(cure)) : json_null()));
}
