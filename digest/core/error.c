#include "cabdigest/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

void cd_error_set(cd_error *err, cd_code code, const char *format, ...)
{
    if (!err)
        return;
    va_list args;
    va_start(args, format);
    err->code = code;
    vsnprintf(err->text, sizeof err->text, format, args);
    va_end(args);
}

void cd_error_prefix(cd_error *err, const char *format, ...)
{
    if (!err)
        return;
    char context[sizeof err->text];
    char cause[sizeof err->text];
    va_list args;
    va_start(args, format);
    vsnprintf(context, sizeof context, format, args);
    va_end(args);
    memcpy(cause, err->text, sizeof cause);
    cd_error_set(err, err->code, "%s: %s", context, cause);
}
