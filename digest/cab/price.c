#include "digest/cab/price.h"

#include <math.h>

#include "digest/core/deflate.h"
#include "digest/core/wire.h"

static bool on_wire(const cd_source_inputs *inputs)
{
    return inputs->config.accounting == CD_ACCOUNT_WIRE;
}

double cd_cab_full_framing_bits(const cd_source_inputs *inputs)
{
    const int last_word_bits = 32;
    if (!on_wire(inputs))
        return 0;
    return 8 * (CD_WIRE_FULL_FRAMING_BYTES + CD_BLOOM_HEADER_BYTES) + last_word_bits;
}

static double full_price(const cd_source_inputs *inputs, double filter_bits)
{
    return cd_budget_price_bits(&inputs->budget, filter_bits + cd_cab_full_framing_bits(inputs));
}

double cd_cab_full_price(const cd_source_inputs *inputs, const cd_counting *filter)
{
    return full_price(inputs, filter->published.size_bits);
}

double cd_cab_deflated_price(const cd_source_inputs *inputs, const cd_counting *filter)
{
    const double size_bits = filter->published.size_bits;
    if (!on_wire(inputs))
        return full_price(inputs, size_bits);
    const double positions = filter->published.hashes * (double)cd_keyset_count(inputs->keys);
    const double share_of_ones = -expm1(-positions / size_bits);
    return full_price(inputs, cd_deflate_estimate_bits(size_bits, share_of_ones));
}

double cd_cab_model_patch_price(const cd_counting *filter, uint32_t flips)
{
    return flips * log2(filter->published.size_bits);
}

double cd_cab_patch_price(const cd_source_inputs *inputs, const cd_counting *filter, uint32_t flips)
{
    if (!on_wire(inputs) || flips == 0)
        return cd_cab_model_patch_price(filter, flips);
    const double body_bits = cd_counting_patch_bits(filter, flips);
    const double frame_bits = 8.0 * (double)cd_wire_patch_framing_bytes((size_t)(body_bits / 8));
    return cd_budget_price_bits(&inputs->budget, body_bits + frame_bits);
}

bool cd_cab_calls_for_full(const cd_counting *filter, uint32_t flips)
{
    return cd_cab_model_patch_price(filter, flips) >= filter->published.size_bits;
}
