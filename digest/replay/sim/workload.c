#include "digest/replay/sim/workload.h"

#include <math.h>

#include "digest/core/mix.h"

typedef enum family { CATALOGUE, NEWS, ONE_OFF } family;

enum {
    NEWS_PERCENT = 25,
    ONE_OFF_PERCENT = 15,
    REQUESTS_PER_STORY = 20,
    CURRENT_STORIES = 5000,
    CLIENTS = 5000,
    MEDIAN_BYTES = 12000,
    URL_BYTES = 60,
};

/* Above 0 and below 1. */
static double uniform(uint64_t *random)
{
    return (cd_random_below(random, UINT32_MAX) + 0.5) / UINT32_MAX;
}

/* A rank below `count`, by inverting the continuous form of Zipf's law. */
static uint64_t zipf(uint64_t *random, uint64_t count, double skew)
{
    const double u = uniform(random);
    const double end = (double)count + 1;
    const double power = 1 - skew;
    const double x =
        fabs(power) < 1e-6 ? pow(end, u) : pow(1 + u * (pow(end, power) - 1), 1 / power);
    return (uint64_t)fmin(fmax(x - 1, 0), (double)count - 1);
}

static uint64_t identity(family f, uint64_t number)
{
    return number << 2 | f;
}

static uint64_t choose_object(const workload *w, uint64_t index, uint64_t *random)
{
    const uint32_t percentile = cd_random_below(random, 100);
    if (percentile < ONE_OFF_PERCENT)
        return identity(ONE_OFF, index);
    if (percentile < ONE_OFF_PERCENT + NEWS_PERCENT) {
        const uint64_t latest = CURRENT_STORIES + index / REQUESTS_PER_STORY;
        return identity(NEWS, latest - zipf(random, CURRENT_STORIES, 1));
    }
    return identity(CATALOGUE, zipf(random, w->objects, w->skew));
}

/* Log-logistic: most objects are small, and most bytes are in the few large ones. */
static uint64_t size_of(uint64_t random)
{
    const double u = uniform(&random);
    return 1 + (uint64_t)(MEDIAN_BYTES * pow(u / (1 - u), 0.6));
}

request workload_request(const workload *w, double rate, uint64_t index)
{
    const uint64_t salt = cd_mix(w->seed);
    uint64_t random = cd_mix(salt + index);
    const uint64_t first = cd_mix(choose_object(w, index, &random) ^ salt);
    const uint64_t second = cd_mix(first);
    request r = {.time_ms = (uint64_t)((double)index * 1000 / rate),
                 .size_bytes = size_of(second),
                 .url_len = URL_BYTES,
                 .client = (uint32_t)cd_mix(cd_random_below(&random, CLIENTS))};
    for (unsigned i = 0; i < 8; i++) {
        r.key.bytes[i] = (uint8_t)(first >> 8 * i);
        r.key.bytes[8 + i] = (uint8_t)(second >> 8 * i);
    }
    return r;
}
