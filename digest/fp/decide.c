/* Between the source and its controller: what there is to spend, and what follows from a choice. */
#include <math.h>

#include "digest/cab/cab.h"
#include "digest/fp/source.h"

enum {
    OUTGROWN_BITS = 5,  /* a fingerprint this much too narrow costs more than sending it again */
    AMPLE_RARITY = 12,  /* but none that is near this is worth the trouble */
    MIN_HORIZON = 2048, /* requests */
};

/*
 * The bits to spend on each request. Two things bound it: the purse, which should keep a reserve
 * for bursts, and the segment's allowance. What is over or short is made up over a horizon.
 */
static double target_bits(const cd_fp_source *s)
{
    const cd_budget *budget = &s->inputs->budget;
    const double rate = budget->request_bits;
    const double done = (double)s->inputs->segment.requests;
    const double whole = (double)budget->segment_requests;
    const double horizon = fmax(s->inputs->capacity, MIN_HORIZON);
    const double owed =
        cd_fp_estimate_bits(s, s->additions.waiting, s->removals.waiting, s->choice.width);
    const double reserve = fmin(rate * horizon / 4, budget->burst_bits / 2);
    const double by_purse = (budget->accrued_bits - owed - reserve) / horizon;
    const double by_segment = (rate * done - budget->segment_spent_bits - owed) /
                              fmin(fmax(whole - done, 0) + horizon / 4, horizon);
    return rate + (budget->prepaid ? by_segment : fmin(by_purse, by_segment));
}

static bool is_starved(const cd_fp_source *s)
{
    return s->choice.additions.lean.batch == CD_HOLD_BACK;
}

/* Held-back objects are not worth sweeping up while there is too little for the new ones. */
static double sweep_share(const cd_fp_source *s)
{
    const double objects = cd_fp_objects(s);
    const uint32_t unsent = s->keys_by_width[0] - cd_backlog_queued(&s->additions);
    const double strays =
        cd_fp_stray_additions(s) - (is_starved(s) ? unsent : 0) + cd_fp_stray_removals(s);
    return strays > 0 ? fmin(1.0 / 64 + strays / objects, 0.5) : 0;
}

void cd_fp_decide(cd_fp_source *s)
{
    const double objects = cd_fp_objects(s);
    const double target = target_bits(s);
    const double for_sweep = sweep_share(s) * s->inputs->budget.request_bits;
    const cd_fp_terms terms = {
        .target_bits = target - for_sweep,
        .miss_penalty = s->inputs->config.miss_penalty,
        .framed = cd_fp_framed(s),
        .objects = objects,
        .published = s->set->count,
        .buckets = s->set->buckets,
        .addition_batches = s->additions.batches,
        .removal_batches = s->removals.batches,
    };
    s->choice = cd_fp_choose(&s->known, &terms);
    if (s->known.requests <= 0)
        s->choice.width = log2(objects) + CD_FP_FREE_RARITY;
    s->sweep_rate = for_sweep > 0 ? fmax(for_sweep, target - s->choice.bits) : 0;
    cd_backlog_set_pacing(&s->additions, &s->choice.additions);
    cd_backlog_set_pacing(&s->removals, &(cd_pacing){s->choice.removals, s->choice.removals, 0});
    s->narrow_width =
        (unsigned)fmax(fmin(s->choice.width, log2(objects) + AMPLE_RARITY) - OUTGROWN_BITS, 0);
    s->period_requests = cd_fp_period(&s->known, objects);
}

void cd_fp_end_period(cd_fp_source *s)
{
    s->period.additions = s->additions.shadows;
    s->period.removals = s->removals.shadows;
    cd_fp_learn(&s->known, &s->period, cd_fp_objects(s));
    s->period = (cd_fp_evidence){0};
    s->additions.shadows = s->removals.shadows = (cd_shadows){0};
    cd_fp_decide(s);
}

static double patches_at(const cd_fp_source *s, cd_pace pace)
{
    const cd_shadows *seen = &s->known.additions;
    const double regrets = pace.reach > 0 ? seen->regrets[pace.reach][pace.batch] : 0;
    return regrets / cd_batch_sizes[pace.gather] +
           (pace.batch == CD_HOLD_BACK ? 0 : seen->changes / cd_batch_sizes[pace.batch]);
}

cd_tuning cd_fp_tuning(const void *source)
{
    const cd_fp_source *s = source;
    const cd_pacing *pacing = &s->choice.additions;
    const double patches = pacing->ample_share * patches_at(s, pacing->ample) +
                           (1 - pacing->ample_share) * patches_at(s, pacing->lean);
    return (cd_tuning){
        .size_bits = cd_fp_copy_ops.shape(s->set).size_bits,
        .interval = (uint64_t)fmax(round(s->known.requests / fmax(patches, 1)), 1),
        .mode = is_starved(s) ? CD_CAB_RETREAT : CD_CAB_DELTA,
        .fingerprint_bits = s->choice.width,
    };
}
