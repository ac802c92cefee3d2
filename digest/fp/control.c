#include "digest/fp/control.h"

#include <math.h>

#include "digest/core/wire.h"

enum {
    MIN_HISTORY = 4096, /* requests */
    MAX_HISTORY = 1 << 22,
    PERIODS_IN_HISTORY = 32,
    FIRST_PERIOD = 32,
    MAX_PERIOD = 4096,
    MAX_CHANGES_A_REQUEST = 4,
    MAX_LIFETIMES = 64,
    UNSEEN_DEMAND = 32,
    LOWEST_LOG_PRICE = -36,
    PRICE_STEPS = 11,
};

/* Learning. */

/* The stats decay over two fills of the cache, a fifth of a segment. */
static double history_requests(double objects)
{
    return fmin(fmax(2 * objects, MIN_HISTORY), MAX_HISTORY);
}

uint32_t cd_fp_period(const cd_fp_stats *stats, double objects)
{
    const double usual = fmin(history_requests(objects) / PERIODS_IN_HISTORY, MAX_PERIOD);
    return (uint32_t)fmin(usual, FIRST_PERIOD + stats->requests / 2);
}

/* A load or a purge in bulk says nothing of the traffic to come, so it is scaled down. */
static double share_to_learn(double changes, double requests)
{
    return changes > MAX_CHANGES_A_REQUEST * requests ? MAX_CHANGES_A_REQUEST * requests / changes
                                                      : 1;
}

/* A tiny count becomes zero, since arithmetic on subnormal doubles is slow. */
static double decayed(double count, double kept)
{
    return count > 1e-9 ? kept * count : 0;
}

static void learn_simulation(cd_simulation *stats, const cd_simulation *period, double requests,
                             double kept)
{
    const double share = share_to_learn(period->changes, requests);
    stats->changes = decayed(stats->changes, kept) + share * period->changes;
    for (unsigned t = 0; t < CD_THRESHOLDS; t++)
        stats->threshold_errors[t] =
            decayed(stats->threshold_errors[t], kept) + period->threshold_errors[t];
    for (unsigned w = 0; w < CD_WINDOWS; w++) {
        for (unsigned b = 0; b < CD_BATCHES; b++) {
            stats->errors[w][b] = decayed(stats->errors[w][b], kept) + period->errors[w][b];
            stats->flushed[w][b] = decayed(stats->flushed[w][b], kept) + period->flushed[w][b];
            stats->cancelled[w][b] =
                decayed(stats->cancelled[w][b], kept) + share * period->cancelled[w][b];
        }
    }
}

void cd_fp_learn(cd_fp_stats *stats, const cd_fp_stats *period, double objects)
{
    const double requests = period->requests;
    const double kept = exp(-requests / history_requests(objects));
    stats->requests = decayed(stats->requests, kept) + requests;
    stats->misses = decayed(stats->misses, kept) + period->misses;
    stats->sent =
        decayed(stats->sent, kept) + period->sent * share_to_learn(period->sent, requests);
    stats->removed = decayed(stats->removed, kept) + period->removed;
    stats->place_bits = decayed(stats->place_bits, kept) + period->place_bits;
    stats->departures = decayed(stats->departures, kept) +
                        period->departures * share_to_learn(period->departures, requests);
    learn_simulation(&stats->additions, &period->additions, requests, kept);
    learn_simulation(&stats->removals, &period->removals, requests, kept);
}

/* What patches cost. */

/* Sorting saves log2(count!) bits, less what a Rice code loses. */
double cd_fp_additions_bits(double count, double width)
{
    if (count <= 1)
        return count * (width + 2);
    const double log_count = log2(count);
    return count * width + 2 + 2 * log_count - (count > 2 ? count * (log_count - 1.5) + 1 : 0);
}

/* The buckets are a multiset, and the places cost what they have been costing. */
double cd_fp_removals_bits(const cd_fp_stats *stats, double count, double buckets)
{
    enum { USUAL_PLACE_BITS = 6, HEADER_BITS = 10 };
    if (count <= 0)
        return 0;
    const double place_bits = (stats->place_bits + USUAL_PLACE_BITS) / (stats->removed + 1);
    const double step_bits = count < buckets ? log2(buckets / count) + 2 : 1 + buckets / count;
    return HEADER_BITS + 2 * log2(count + 1) + count * (step_bits + place_bits);
}

double cd_fp_framing_bits(double body_bits, const cd_budget *wire)
{
    if (!wire)
        return 0;
    /* The estimate for far more additions than there are objects is below zero. */
    const size_t body_bytes = (size_t)fmin(fmax(body_bits / 8, 0), UINT32_MAX);
    const double frame_bits = 8.0 * (double)cd_wire_patch_framing_bytes(body_bytes);
    const double whole_body_bits = 8.0 * (double)body_bytes;
    return cd_budget_price_bits(wire, whole_body_bits + frame_bits) - whole_body_bits;
}

/* Choosing. */

/* What one policy would have cost. `bits` omits the additions' widths, which follow the price. */
typedef struct option {
    cd_batching policy;
    double excess;
    double changes;
    double bits;
    double overstay; /* how long removed fingerprints stay, in lifetimes, summed */
} option;

typedef struct option_list {
    option options[CD_WINDOWS * CD_BATCHES + CD_THRESHOLDS];
    unsigned count;
} option_list;

typedef struct problem {
    const cd_fp_stats *stats;
    const cd_fp_params *params;
    double lifetime_misses;
    double log_lifetime_misses;
    double log_objects;
    option_list additions;
    option_list removals;
} problem;

/* Leaves out the fingerprints' width. */
static double addition_patch_bits(const problem *p, double count)
{
    const double usual_width = p->log_objects + (CD_FP_MIN_FPR_BITS + CD_FP_MAX_FPR_BITS) / 2.0;
    const double bits = cd_fp_additions_bits(count, 0);
    return bits + cd_fp_framing_bits(bits + count * usual_width, p->params->wire);
}

static double removal_patch_bits(const problem *p, double count)
{
    const double bits = cd_fp_removals_bits(p->stats, count, p->params->buckets);
    return bits + cd_fp_framing_bits(bits, p->params->wire);
}

/* The cost of sending `changes` in so many `patches`. Empty patches are not sent. */
static double patches_bits(const problem *p, bool adding, double changes, double patches)
{
    if (changes <= 0 || patches <= 0)
        return 0;
    /* The counts decay separately, so `patches` may be almost zero. */
    const double count = fmin(fmax(changes / patches, 1), CD_MAX_BACKLOG);
    return changes / count * (adding ? addition_patch_bits : removal_patch_bits)(p, count);
}

static option option_for(const problem *p, bool adding, cd_batching policy)
{
    const cd_simulation *sim = adding ? &p->stats->additions : &p->stats->removals;
    const double errors =
        sim->errors[policy.window][policy.batch] + sim->threshold_errors[policy.threshold];
    const double flushed = sim->flushed[policy.window][policy.batch];
    option o = {.policy = policy,
                .excess = errors,
                .changes = flushed,
                .bits =
                    patches_bits(p, adding, flushed, errors / cd_batch_sizes[policy.threshold])};
    if (policy.batch != CD_HOLD_BACK) {
        const double rest = sim->changes - flushed - sim->cancelled[policy.window][policy.batch];
        o.changes += rest > 0 ? rest : 0;
        o.bits += patches_bits(p, adding, rest, sim->changes / cd_batch_sizes[policy.batch]);
    }
    return o;
}

/*
 * Our own requests are a sample of our siblings', but siblings also want objects that we never hit.
 * So any delay has a small cost, which makes spare budget go to freshness. A delay that is a large
 * part of an object's lifetime costs as if one object in UNSEEN_DEMAND were requested once.
 */
static double unseen_errors(const problem *p, unsigned batch)
{
    const double life = p->params->objects;
    const double wait = batch == CD_HOLD_BACK ? life : fmin(cd_batch_sizes[batch] / 2.0, life);
    const double long_wait = wait / life > 1.0 / 16 ? wait / life - 1.0 / 16 : 0;
    return (double)batch / CD_BATCHES + p->stats->additions.changes * long_wait / UNSEEN_DEMAND;
}

static void add_addition_option(problem *p, cd_batching policy)
{
    option o = option_for(p, true, policy);
    o.excess = (o.excess + unseen_errors(p, policy.batch)) * (p->params->miss_penalty - 1);
    p->additions.options[p->additions.count++] = o;
}

static void add_removal_option(problem *p, cd_batching policy)
{
    option o = option_for(p, false, policy);
    o.excess += (double)policy.batch / CD_BATCHES;
    o.overstay = o.changes * cd_batch_sizes[policy.batch] / 2 / (p->params->published + 1);
    p->removals.options[p->removals.count++] = o;
}

/* A window is worth trying unless the next smaller one already covers the whole batch. */
static bool is_distinct(unsigned batch, unsigned window)
{
    return window < CD_WINDOWS &&
           (window == 0 || cd_window_sizes[window - 1] + 1 < cd_batch_sizes[batch]);
}

static void list_options(problem *p)
{
    for (unsigned batch = 0; batch < p->params->addition_batches; batch++)
        for (unsigned window = 0; is_distinct(batch, window); window++)
            add_addition_option(p, (cd_batching){batch, window, 0});
    for (unsigned window = 0; window < CD_WINDOWS; window++)
        add_addition_option(p, (cd_batching){CD_HOLD_BACK, window, 0});
    for (unsigned threshold = 1; threshold < CD_THRESHOLDS; threshold++)
        add_addition_option(p, (cd_batching){CD_HOLD_BACK, 1, threshold});
    for (unsigned batch = 0; batch < p->params->removal_batches; batch++)
        for (unsigned window = 0; is_distinct(batch, window); window++)
            add_removal_option(p, (cd_batching){batch, window, 0});
}

static const option *best_of(const option_list *m, double price, double change_cost,
                             double life_cost)
{
    const option *best = m->options;
    double least = HUGE_VAL;
    for (const option *o = m->options; o < m->options + m->count; o++) {
        const double cost =
            o->excess + price * o->bits + change_cost * o->changes + life_cost * o->overstay;
        if (cost < least) {
            least = cost;
            best = o;
        }
    }
    return best;
}

static cd_fp_choice choose_at(const problem *p, double log_price)
{
    /* One bit more costs the price, and saves ln 2 of the false positives that remain. */
    const double price = exp2(log_price);
    const double width = fmin(
        fmax(p->log_lifetime_misses + log2(M_LN2) - log_price, p->log_objects + CD_FP_MIN_FPR_BITS),
        p->log_objects + CD_FP_MAX_FPR_BITS);
    const double life_cost = p->lifetime_misses * exp2(-width);
    const option *removing = best_of(&p->removals, price, 0, life_cost);

    /* Once the cache is full, each fingerprint that is sent has to be removed too. */
    const cd_fp_stats *stats = p->stats;
    const double turnover = fmin((stats->departures + 1) / (stats->additions.changes + 1), 1);
    const double share = turnover / (stats->removals.changes + 1);
    const double change_bits = width + share * removing->bits;
    const double change_excess =
        life_cost + share * (removing->excess + life_cost * removing->overstay);
    const option *adding = best_of(&p->additions, price, change_excess + price * change_bits, 0);

    return (cd_fp_choice){
        .additions = {adding->policy, adding->policy, 0},
        .removals = removing->policy,
        .width = width,
        .price = price,
        .bits = (adding->bits + adding->changes * change_bits) / (stats->requests + 1),
        .lifetime_misses = p->lifetime_misses,
    };
}

cd_fp_choice cd_fp_choose(const cd_fp_stats *stats, const cd_fp_params *params)
{
    problem p; /* not zeroed, since it is large */
    p.stats = stats;
    p.params = params;
    p.additions.count = p.removals.count = 0;

    /* By Little's law. While the set still grows, a lifetime is at least one fill of the cache. */
    const double by_turnover = params->published * stats->misses / (stats->sent + 1);
    p.lifetime_misses = fmin(fmax(by_turnover, params->objects), MAX_LIFETIMES * params->objects);
    p.log_lifetime_misses = log2(p.lifetime_misses);
    p.log_objects = log2(params->objects);
    list_options(&p);

    const double target = params->target_bits;
    double too_low = LOWEST_LOG_PRICE;
    double enough = 0;
    for (int step = 0; step < PRICE_STEPS; step++) {
        const double middle = (too_low + enough) / 2;
        if (choose_at(&p, middle).bits <= target)
            enough = middle;
        else
            too_low = middle;
    }
    const cd_fp_choice fresher = choose_at(&p, too_low);
    cd_fp_choice choice = choose_at(&p, enough);
    if (choice.bits < target && target < fresher.bits) {
        choice.additions.fresher = fresher.additions.fresher;
        choice.additions.fresher_share = (target - choice.bits) / (fresher.bits - choice.bits);
        choice.bits = target;
    }
    return choice;
}
