/* The clocks. They need only libc, so that a library or a proxy's module can use them. */
#ifndef UTIL_CLOCK_H
#define UTIL_CLOCK_H

#include <stdint.h>
#include <time.h>

enum { NS_PER_MS = 1000000, NS_PER_S = 1000000000 };

/* Monotonic, as are the next two. */
static inline uint64_t clock_now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

static inline uint64_t clock_now_ms(void)
{
    return clock_now_ns() / NS_PER_MS;
}

static inline double clock_now_s(void)
{
    return (double)clock_now_ns() / NS_PER_S;
}

/* The time of day, which is the clock of the proxies' logs. */
static inline uint64_t clock_unix_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / NS_PER_MS;
}

/*
 * Use this in place of time(), which lags by up to a kernel tick. A proxy's clock does not, so for
 * those milliseconds peerd would confirm a copy that its proxy refuses as expired.
 */
static inline time_t clock_unix_s(void)
{
    return (time_t)(clock_unix_ms() / 1000);
}

#endif
