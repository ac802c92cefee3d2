#include "plugin/client/hit_sampler.h"

#include "digest/core/mix.h"

/* The mean skip is the number of samples that have not been paid for, so it follows the load. */
uint32_t hit_sampler_take(hit_sampler *sampler, uint64_t now_ms)
{
    if (sampler->paid_until_ms < now_ms)
        sampler->paid_until_ms = now_ms;
    const uint64_t unpaid = (sampler->paid_until_ms - now_ms) / HIT_SAMPLER_INTERVAL_MS;
    const uint64_t mean_skip = unpaid > HIT_SAMPLER_BURST ? unpaid - HIT_SAMPLER_BURST : 0;
    sampler->paid_until_ms += HIT_SAMPLER_INTERVAL_MS;
    const int32_t skipped = sampler->skip;
    sampler->skip =
        (int32_t)cd_scale(cd_mix(sampler->paid_until_ms), (uint32_t)(2 * mean_skip + 1));
    return (uint32_t)(skipped - atomic_exchange(&sampler->left_to_skip, sampler->skip));
}
