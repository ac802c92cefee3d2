/* The host's clocks, as the moments of purges and fetches. This needs only libc. */
#ifndef UTIL_MOMENT_H
#define UTIL_MOMENT_H

#include "digest/purge/purge.h"
#include "digest/util/clock.h"

static inline cd_moment moment_now(void)
{
    return CD_MOMENT_OF_BOOT + clock_now_ns() / 1000;
}

static inline cd_moment moment_of_monotonic_s(double seconds)
{
    const double moment = (double)CD_MOMENT_OF_BOOT + 1e6 * seconds;
    return moment > 0 ? (cd_moment)moment : 0;
}

/* These two are wrong by any step that the time of day has taken since. 0 stays 0. */

static inline cd_moment moment_of_unix_ms(uint64_t unix_ms)
{
    const cd_moment now = moment_now();
    struct timespec day;
    clock_gettime(CLOCK_REALTIME, &day);
    const uint64_t day_us = (uint64_t)day.tv_sec * 1000000 + (uint64_t)day.tv_nsec / 1000;
    if (unix_ms > day_us / 1000)
        return now;
    const uint64_t age_us = day_us - 1000 * unix_ms;
    return unix_ms > 0 && age_us < now ? now - age_us : 0;
}

static inline uint64_t moment_to_unix_ms(cd_moment moment)
{
    const cd_moment now = moment_now();
    const uint64_t unix_ms = clock_unix_ms();
    const uint64_t age_ms = moment < now ? (now - moment + 999) / 1000 : 0;
    return moment > 0 && age_ms < unix_ms ? unix_ms - age_ms : 0;
}

#endif
