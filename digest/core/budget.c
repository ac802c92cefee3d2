#include "digest/core/budget.h"

/* The idle purse holds this many seconds' worth, or one largest message if that is more. */
enum { IDLE_SAVINGS_S = 60 };

/* fmin() and fmax() are calls, for the sake of NaN, and these run for every request. */
static double smaller(double a, double b)
{
    return a < b ? a : b;
}

static double larger(double a, double b)
{
    return a > b ? a : b;
}

void cd_budget_earn_time(cd_budget *budget, uint64_t elapsed_ms)
{
    const double most = larger(IDLE_SAVINGS_S * budget->idle_bits_per_s, budget->burst_bits);
    budget->idle_bits =
        smaller(budget->idle_bits + budget->idle_bits_per_s * (double)elapsed_ms / 1000, most);
}

double cd_budget_available_bits(const cd_budget *budget, cd_purse purse)
{
    double bits = 0;
    if (purse & CD_PURSE_REQUESTS) {
        bits = budget->request_bits * (double)budget->segment_requests - budget->segment_spent_bits;
        bits = larger(budget->prepaid ? bits : smaller(bits, budget->accrued_bits), 0);
    }
    return purse & CD_PURSE_IDLE ? bits + budget->idle_bits : bits;
}

bool cd_budget_spend(cd_budget *budget, cd_purse purse, double bits)
{
    if (bits > cd_budget_available_bits(budget, purse))
        return false;
    const double from_idle = purse & CD_PURSE_IDLE ? smaller(bits, budget->idle_bits) : 0;
    budget->idle_bits -= from_idle;
    budget->accrued_bits -= bits - from_idle;
    budget->segment_spent_bits += bits - from_idle;
    return true;
}

bool cd_budget_settled(const cd_budget *budget, uint64_t requests)
{
    return budget->segment_spent_bits <= budget->request_bits * (double)requests;
}

void cd_budget_start_segment(cd_budget *budget)
{
    budget->accrued_bits = smaller(budget->accrued_bits, budget->burst_bits);
    budget->segment_spent_bits = 0;
}
