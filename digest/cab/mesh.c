#include "digest/cab/mesh.h"

#include <math.h>

/* For a key that no sibling has, the most that the chance of a yes from any of them should be. */
#define MAX_FALSE_YES_CHANCE 0.06

static double false_positive_rate(uint32_t hashes)
{
    return pow(-expm1(-(double)hashes / CD_CAB_MAX_BITS_PER_OBJECT), hashes);
}

cd_cab_choice cd_cab_mesh_choice(const cd_cab_params *params, uint32_t readers, uint32_t hashes)
{
    const uint32_t size_bits = (uint32_t)(CD_CAB_MAX_BITS_PER_OBJECT * params->capacity);
    const uint32_t most = cd_cab_hashes(size_bits, params->capacity);
    if (hashes > most)
        hashes = most;
    while (hashes < most && readers * false_positive_rate(hashes) > MAX_FALSE_YES_CHANCE)
        hashes++;
    return (cd_cab_choice){size_bits, cd_cab_min_interval(params), CD_CAB_DELTA, hashes};
}

cd_cab_choice cd_cab_mesh_step(const cd_cab_params *params, uint32_t readers, cd_cab_choice now,
                               const cd_cab_evidence *seen)
{
    /* Flips grow more slowly than hashes, so this approaches the limit without passing it. */
    const double headroom =
        seen->attempted_bits > 0 ? params->budget_bits / seen->attempted_bits : HUGE_VAL;
    const double affordable = fmin(floor(now.hashes * headroom), CD_CAB_MAX_BITS_PER_OBJECT);
    return cd_cab_mesh_choice(params, readers, (uint32_t)affordable);
}
