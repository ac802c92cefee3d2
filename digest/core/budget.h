/*
 * The budget of one link, and its policing. There are two purses: requests fill one at B bits
 * each, and the clock fills the other at the idle rate.
 *
 * A segment may never take more than B·T from the first. The paper lends a segment all of that at
 * its start. A real link gets no loan: it spends what requests have earned, so the budget holds at
 * whatever moment someone looks.
 */
#ifndef CABDIGEST_BUDGET_H
#define CABDIGEST_BUDGET_H

#include <stdbool.h>
#include <stdint.h>

typedef struct cd_budget {
    /* Terms. The owner may change them at any time. */
    double request_bits;       /* B */
    double idle_bits_per_s;    /* the idle rate */
    uint64_t segment_requests; /* T */
    union {
        double burst_bits, savings_bits;
    }; /* the most that is saved up: enough for the largest message */
    union {
        bool prepaid, lend;
    }; /* as the paper does */

    /* State. */
    union {
        double accrued_bits, earned_bits;
    };
    double idle_bits;
    double segment_spent_bits; /* of earned bits */
} cd_budget;

typedef enum cd_purse {
    CD_PURSE_REQUESTS = 1,
    CD_PURSE_IDLE = 2,
    CD_PURSE_BOTH = 3, /* the idle purse pays first */
} cd_purse;

static inline void cd_budget_earn_request(cd_budget *budget)
{
    budget->accrued_bits += budget->request_bits;
}

void cd_budget_earn_time(cd_budget *budget, uint64_t elapsed_ms);

double cd_budget_available_bits(const cd_budget *budget, cd_purse purse);

/* Pays for a message, whole or not at all. */
bool cd_budget_spend(cd_budget *budget, cd_purse purse, double bits);

/* Whether a segment that ended now, after `requests`, would be within B for each of them. */
bool cd_budget_settled(const cd_budget *budget, uint64_t requests);

void cd_budget_start_segment(cd_budget *budget);

#endif
