/* The tuner runs the controller once a period, and applies its choice to the tracker. */
#ifndef CABDIGEST_FP_TUNER_H
#define CABDIGEST_FP_TUNER_H

#include "digest/fp/control.h"
#include "digest/fp/tracker.h"

typedef struct cd_fp_tuner {
    cd_fp_tracker *tracker;
    cd_fp_stats stats;
    cd_fp_stats period; /* the backlogs keep its simulations until the period ends */
    uint32_t period_requests;
    cd_fp_choice choice;
    double sweep_rate; /* the bits a request that are set aside for unqueued changes */
} cd_fp_tuner;

/* Chooses again from `stats`. */
void cd_fp_tuner_choose(cd_fp_tuner *tuner);
/* Adds the period to `stats`, then chooses again. */
void cd_fp_tuner_end_period(cd_fp_tuner *tuner);
cd_tuning cd_fp_tuner_describe(const cd_fp_tuner *tuner);

/* What a patch of these changes would cost, with framing. */
double cd_fp_estimate_bits(const cd_fp_tuner *tuner, uint32_t additions, uint32_t removals,
                           double width);

#endif
