/* The daemon's log, on standard error. */
#ifndef UTIL_LOG_H
#define UTIL_LOG_H

#include <stdbool.h>
#include <stdint.h>

typedef enum log_level { LOG_LEVEL_ERROR = 3, LOG_LEVEL_WARNING = 4, LOG_LEVEL_INFO = 6 } log_level;

/* Control characters are shown as '?', so outside text cannot forge a line. */
void log_say(log_level level, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* A rate limit of one line a minute, for a message that can repeat without end. */
typedef struct log_limit {
    uint64_t quiet_until_s;
    uint64_t withheld;
} log_limit;

void log_limited(log_limit *limit, log_level level, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

#endif
