/* What updates cost, in bits. On the wire these are estimates; the publisher charges the truth. */
#ifndef CABDIGEST_CAB_PRICE_H
#define CABDIGEST_CAB_PRICE_H

#include "digest/cab/counting.h"

/* What a full digest costs on top of its filter, without its packets. */
double cd_cab_full_framing_bits(const cd_source_inputs *inputs);

double cd_cab_full_price(const cd_source_inputs *inputs, const cd_counting *filter);
/* The same, allowing for what deflate saves on a sparse filter of all the cache's keys. */
double cd_cab_deflated_price(const cd_source_inputs *inputs, const cd_counting *filter);
double cd_cab_patch_price(const cd_source_inputs *inputs, const cd_counting *filter,
                          uint32_t flips);

/* The paper's price of a patch. */
double cd_cab_model_patch_price(const cd_counting *filter, uint32_t flips);
/* The paper's rule. It chooses a patch or a full digest, though our patches are smaller. */
bool cd_cab_calls_for_full(const cd_counting *filter, uint32_t flips);

#endif
