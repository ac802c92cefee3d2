#include "digest/core/budget.h"

#include <math.h>

#include "cabdigest/publisher.h"
#include "digest/core/assert.h"

/* The idle bucket holds this many seconds' worth, or one largest message if that is more. */
enum { IDLE_BURST_S = 60 };
enum { ALPHA = 10 }; /* the paper's */

/* These run for every request, and fmin() and fmax() are not inlined, because they handle NaN. */
static double smaller(double a, double b)
{
    return a < b ? a : b;
}

static double larger(double a, double b)
{
    return a > b ? a : b;
}

uint64_t cd_budget_segment_requests(uint32_t capacity, double request_bits)
{
    const double max_interval = floor(CD_MAX_BITS_PER_OBJECT * capacity / request_bits);
    return ALPHA * (uint64_t)larger(max_interval, capacity);
}

double cd_budget_packets(double message_bits)
{
    return larger(ceil(message_bits / (8.0 * CD_PACKET_PAYLOAD_BYTES)), 1);
}

void cd_budget_accrue_time(cd_budget *budget, uint64_t elapsed_ms)
{
    const double most = larger(IDLE_BURST_S * budget->idle_bits_per_s, budget->burst_bits);
    budget->idle_bits =
        smaller(budget->idle_bits + budget->idle_bits_per_s * (double)elapsed_ms / 1000, most);
}

double cd_budget_available_bits(const cd_budget *budget, cd_buckets buckets)
{
    double bits = 0;
    if (buckets & CD_BUCKET_REQUESTS) {
        bits = budget->request_bits * (double)budget->segment_requests - budget->segment_spent_bits;
        bits = larger(budget->prepaid ? bits : smaller(bits, budget->accrued_bits), 0);
    }
    return buckets & CD_BUCKET_IDLE ? bits + budget->idle_bits : bits;
}

bool cd_budget_spend(cd_budget *budget, cd_buckets buckets, double bits)
{
    if (bits > cd_budget_available_bits(budget, buckets))
        return false;
    const double from_idle = buckets & CD_BUCKET_IDLE ? smaller(bits, budget->idle_bits) : 0;
    budget->idle_bits -= from_idle;
    budget->accrued_bits -= bits - from_idle;
    budget->segment_spent_bits += bits - from_idle;
    CD_ASSERT(bits >= 0 && budget->idle_bits >= 0);
    return true;
}

bool cd_budget_is_met(const cd_budget *budget, uint64_t requests)
{
    return budget->segment_spent_bits <= budget->request_bits * (double)requests;
}

void cd_budget_start_segment(cd_budget *budget)
{
    budget->accrued_bits = smaller(budget->accrued_bits, budget->burst_bits);
    budget->segment_spent_bits = 0;
}
