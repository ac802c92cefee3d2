#include "digest/util/log.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "digest/util/clock.h"

enum { QUIET_S = 60 };

__attribute__((format(printf, 3, 0))) static void write_line(log_level level, uint64_t withheld,
                                                             const char *format, va_list args)
{
    char text[1024];
    vsnprintf(text, sizeof text, format, args);
    for (char *c = text; *c; c++)
        if ((unsigned char)*c < ' ' || *c == '\x7f')
            *c = '?';

    /* systemd's journal adds the time itself, and reads the level from a prefix. */
    char prefix[32];
    struct tm utc;
    const time_t now = clock_unix_s();
    if (getenv("JOURNAL_STREAM"))
        snprintf(prefix, sizeof prefix, "<%d>", level);
    else
        strftime(prefix, sizeof prefix, "%Y-%m-%dT%H:%M:%SZ ", gmtime_r(&now, &utc));

    char suffix[64] = "";
    if (withheld > 0)
        snprintf(suffix, sizeof suffix, " (and %" PRIu64 " more like it)", withheld);
    const char *severity = level == LOG_LEVEL_ERROR     ? "error: "
                           : level == LOG_LEVEL_WARNING ? "warning: "
                                                        : "";
    fprintf(stderr, "%s%s%s%s\n", prefix, severity, text, suffix);
}

void log_say(log_level level, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    write_line(level, 0, format, args);
    va_end(args);
}

void log_limited(log_limit *limit, log_level level, const char *format, ...)
{
    const uint64_t now_s = clock_now_ns() / NS_PER_S;
    if (now_s < limit->quiet_until_s) {
        limit->withheld++;
        return;
    }
    va_list args;
    va_start(args, format);
    write_line(level, limit->withheld, format, args);
    va_end(args);
    *limit = (log_limit){.quiet_until_s = now_s + QUIET_S};
}
