/* Line numbers in comments are those of the paper's Algorithm 1. */
#include "digest/cab/cab.h"

#include <math.h>

/* Of the budget, the most that one packet for each patch may take. */
#define MAX_PACKET_SHARE 0.25

static uint32_t min_size_bits(const cd_cab_params *params)
{
    return (uint32_t)ceil(CD_CAB_MIN_BITS_PER_OBJECT * params->capacity);
}

/* Lines 18-20. An infinite size, from a division by zero, means the largest. */
static uint32_t fit_to_range(const cd_cab_params *params, double size_bits)
{
    const double max_size_bits = CD_CAB_MAX_BITS_PER_OBJECT * params->capacity;
    return (uint32_t)fmax(fmin(floor(size_bits), max_size_bits), min_size_bits(params));
}

uint64_t cd_cab_min_interval(const cd_cab_params *params)
{
    const double interval = ceil(params->packet_bits / (MAX_PACKET_SHARE * params->budget_bits));
    return (uint64_t)fmax(interval, CD_CAB_MIN_INTERVAL);
}

/* u = |I| / B, but rounded up and with framing, so that full digests always fit the budget. */
static cd_cab_choice full_digests(const cd_cab_params *params, uint32_t size_bits, cd_cab_mode mode)
{
    const double message_bits = size_bits + params->framing_bits;
    const double price_bits = message_bits + params->packet_bits * cd_budget_packets(message_bits);
    const double interval = ceil(price_bits / params->budget_bits);
    return (cd_cab_choice){size_bits, (uint64_t)fmax(interval, CD_CAB_MIN_INTERVAL), mode};
}

static cd_cab_choice patches(const cd_cab_params *params, uint32_t size_bits)
{
    return (cd_cab_choice){size_bits, cd_cab_min_interval(params), CD_CAB_DELTA};
}

/* e^W(a), which is the x that has x ln x = a. Newton's method, from above. */
static double exp_lambert_w(double a)
{
    double x = a + 1;
    for (int i = 0; i < 16 && isfinite(x); i++)
        x = (x + a) / (log(x) + 1);
    return x;
}

cd_cab_choice cd_cab_start(const cd_cab_params *params)
{
    return full_digests(params, min_size_bits(params), CD_CAB_STARTING); /* line 1 */
}

uint64_t cd_cab_segment_requests(uint32_t capacity, double budget_bits)
{
    return cd_budget_segment_requests(capacity, budget_bits); /* line 2 */
}

cd_cab_choice cd_cab_step(const cd_cab_params *params, cd_cab_choice now,
                          const cd_cab_evidence *seen)
{
    const double size = now.size_bits;

    if (seen->full_updates > 1) { /* lines 4-6; one alone may be a cold start or a burst */
        const double staleness = (params->miss_penalty - 1) * seen->false_negatives;
        const double step = staleness > 0 ? sqrt(seen->false_positives / staleness) : HUGE_VAL;
        return full_digests(params, fit_to_range(params, size * step), CD_CAB_FULL);
    }
    if (now.size_bits > min_size_bits(params) || seen->attempted_bits <= params->budget_bits) {
        /* lines 8-10 */
        const double headroom =
            seen->attempted_bits > 0 ? params->budget_bits / seen->attempted_bits : HUGE_VAL;
        const double affordable = exp_lambert_w(headroom * size * log(size));
        return patches(params, fit_to_range(params, affordable));
    }
    return full_digests(params, now.size_bits, CD_CAB_RETREAT); /* lines 12-13 */
}

cd_cab_choice cd_cab_rescale(const cd_cab_params *params, cd_cab_choice now, uint32_t old_capacity)
{
    const uint32_t size_bits =
        fit_to_range(params, (double)now.size_bits * params->capacity / old_capacity);
    if (now.mode == CD_CAB_DELTA)
        return patches(params, size_bits);
    return full_digests(params, size_bits, now.mode);
}

uint32_t cd_cab_hashes(uint32_t size_bits, uint32_t capacity)
{
    return (uint32_t)fmax(round((double)size_bits / capacity * M_LN2), 1);
}
