#include "digest/fp/tuner.h"

#include <math.h>

#include "digest/fp/copy.h"

enum {
    OUTGROWN_BITS = 5,   /* a fingerprint this much too narrow costs more than sending it again */
    AMPLE_FPR_BITS = 12, /* the shortfall is measured from a width with at most these */
    MIN_HORIZON = 2048,  /* requests */
    MODE_BATCHING = 2,   /* as status shows them */
    MODE_HOLDING_BACK = 3,
};

double cd_fp_estimate_bits(const cd_fp_tuner *tuner, uint32_t additions, uint32_t removals,
                           double width)
{
    const cd_fp_tracker *t = tuner->tracker;
    const double bits = cd_fp_additions_bits(additions, width) +
                        cd_fp_removals_bits(&tuner->stats, removals, t->set->buckets);
    return bits + cd_fp_framing_bits(bits, cd_fp_wire(t));
}

/*
 * The bits to spend on each request. The token bucket, which should keep a reserve for bursts, and
 * the segment's allowance each bound it. A surplus or a shortfall is spread over a horizon.
 */
static double target_bits(const cd_fp_tuner *tuner)
{
    const cd_fp_tracker *t = tuner->tracker;
    const cd_budget *budget = &t->inputs->budget;
    const double rate = budget->request_bits;
    const double done = (double)t->inputs->segment.requests;
    const double whole = (double)budget->segment_requests;
    const double horizon = fmax(t->inputs->capacity, MIN_HORIZON);
    const double owed =
        cd_fp_estimate_bits(tuner, t->additions.waiting, t->removals.waiting, tuner->choice.width);
    const double reserve = fmin(rate * horizon / 4, budget->burst_bits / 2);
    const double by_tokens = (budget->accrued_bits - owed - reserve) / horizon;
    const double by_segment = (rate * done - budget->segment_spent_bits - owed) /
                              fmin(fmax(whole - done, 0) + horizon / 4, horizon);
    return rate + (budget->prepaid ? by_segment : fmin(by_tokens, by_segment));
}

static bool is_holding_back(const cd_fp_tuner *tuner)
{
    return tuner->choice.additions.cheaper.batch == CD_HOLD_BACK;
}

/* The sweep's share of the budget. Held-back objects get none while new ones are held back too. */
static double sweep_share(const cd_fp_tuner *tuner)
{
    const cd_fp_tracker *t = tuner->tracker;
    const uint32_t held_back = t->keys_by_width[0] - cd_backlog_queued(&t->additions);
    const double changes = (double)(cd_fp_unqueued(t) - (is_holding_back(tuner) ? held_back : 0));
    return changes > 0 ? fmin(1.0 / 64 + changes / cd_fp_objects(t), 0.5) : 0;
}

void cd_fp_tuner_choose(cd_fp_tuner *tuner)
{
    cd_fp_tracker *t = tuner->tracker;
    cd_fp_choice *choice = &tuner->choice;
    const double objects = cd_fp_objects(t);
    const double target = target_bits(tuner);
    const double for_sweep = sweep_share(tuner) * t->inputs->budget.request_bits;
    const cd_fp_params params = {
        .target_bits = target - for_sweep,
        .miss_penalty = t->inputs->config.miss_penalty,
        .wire = cd_fp_wire(t),
        .objects = objects,
        .published = t->set->count,
        .buckets = t->set->buckets,
        .addition_batches = t->additions.batches,
        .removal_batches = t->removals.batches,
    };
    *choice = cd_fp_choose(&tuner->stats, &params);
    if (tuner->stats.requests <= 0)
        choice->width = log2(objects) + CD_FP_DEFAULT_FPR_BITS;
    tuner->sweep_rate = for_sweep > 0 ? fmax(for_sweep, target - choice->bits) : 0;
    tuner->period_requests = cd_fp_period(&tuner->stats, objects);
    cd_backlog_set_mix(&t->additions, &choice->additions);
    cd_backlog_set_mix(&t->removals, &(cd_batching_mix){choice->removals, choice->removals, 0});
    t->narrow_width =
        (unsigned)fmax(fmin(choice->width, log2(objects) + AMPLE_FPR_BITS) - OUTGROWN_BITS, 0);
}

void cd_fp_tuner_end_period(cd_fp_tuner *tuner)
{
    cd_fp_tracker *t = tuner->tracker;
    tuner->period.additions = t->additions.simulation;
    tuner->period.removals = t->removals.simulation;
    cd_fp_learn(&tuner->stats, &tuner->period, cd_fp_objects(t));
    tuner->period = (cd_fp_stats){0};
    t->additions.simulation = t->removals.simulation = (cd_simulation){0};
    cd_fp_tuner_choose(tuner);
}

/* How many patches this policy would have sent. */
static double patches_under(const cd_simulation *sim, cd_batching policy)
{
    const double errors = policy.window > 0 ? sim->errors[policy.window][policy.batch] : 0;
    return errors / cd_batch_sizes[policy.threshold] +
           (policy.batch == CD_HOLD_BACK ? 0 : sim->changes / cd_batch_sizes[policy.batch]);
}

cd_tuning cd_fp_tuner_describe(const cd_fp_tuner *tuner)
{
    const cd_batching_mix *mix = &tuner->choice.additions;
    const cd_simulation *sim = &tuner->stats.additions;
    const double patches = mix->fresher_share * patches_under(sim, mix->fresher) +
                           (1 - mix->fresher_share) * patches_under(sim, mix->cheaper);
    return (cd_tuning){
        .size_bits = cd_fp_copy_ops.shape(tuner->tracker->set).size_bits,
        .interval = (uint64_t)fmax(round(tuner->stats.requests / fmax(patches, 1)), 1),
        .mode = is_holding_back(tuner) ? MODE_HOLDING_BACK : MODE_BATCHING,
        .fingerprint_bits = tuner->choice.width,
    };
}
