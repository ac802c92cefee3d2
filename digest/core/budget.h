/*
 * The budget of one link, policed by two token buckets. Each request adds B bits to one, and time
 * adds bits to the other at the idle rate.
 *
 * A segment may never take more than B·T from the request bucket. The paper makes all of that
 * available at the segment's start. A real link spends only what has accrued, so that the budget
 * holds at every moment.
 */
#ifndef CABDIGEST_BUDGET_H
#define CABDIGEST_BUDGET_H

#include <stdbool.h>
#include <stdint.h>

/* The largest digest that a budget allows for, of any kind. */
#define CD_MAX_BITS_PER_OBJECT 15.0

typedef struct cd_budget {
    /* Parameters. The owner may change them at any time. */
    double request_bits;       /* B */
    double idle_bits_per_s;    /* the idle rate */
    uint64_t segment_requests; /* T */
    double burst_bits;         /* the most that is carried over: the largest message fits */
    bool prepaid;              /* B·T is available at once, as in the paper */
    double packet_bits;        /* charged for each packet, on top of its payload */

    /* State. */
    double accrued_bits;
    double idle_bits;
    double segment_spent_bits; /* from the request bucket */
} cd_budget;

typedef enum cd_buckets {
    CD_BUCKET_REQUESTS = 1,
    CD_BUCKET_IDLE = 2,
    CD_BUCKET_BOTH = 3, /* the idle bucket is used first */
} cd_buckets;

/* T: ten times the larger of the capacity and the requests that pay for the largest digest. */
uint64_t cd_budget_segment_requests(uint32_t capacity, double request_bits);

/* How many packets a message of this length takes. */
double cd_budget_packets(double message_bits);

/* What a message of this length is charged, with its packets. */
static inline double cd_budget_price_bits(const cd_budget *budget, double message_bits)
{
    if (budget->packet_bits <= 0)
        return message_bits;
    return message_bits + budget->packet_bits * cd_budget_packets(message_bits);
}

static inline void cd_budget_accrue_request(cd_budget *budget)
{
    budget->accrued_bits += budget->request_bits;
}

void cd_budget_accrue_time(cd_budget *budget, uint64_t elapsed_ms);

double cd_budget_available_bits(const cd_budget *budget, cd_buckets buckets);

/* Takes the bits for a message, or none if there are too few. */
bool cd_budget_spend(cd_budget *budget, cd_buckets buckets, double bits);

/* Whether a segment that ended now, after `requests`, would be within B for each of them. */
bool cd_budget_is_met(const cd_budget *budget, uint64_t requests);

void cd_budget_start_segment(cd_budget *budget);

#endif
