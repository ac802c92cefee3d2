#include "digest/fp/control.h"

#include <math.h>

#include "digest/core/wire.h"

enum {
    MIN_MEMORY = 4096, /* requests */
    MAX_MEMORY = 1 << 22,
    PERIODS_IN_MEMORY = 32,
    FIRST_PERIOD = 32,
    MAX_PERIOD = 4096,
    MAX_CHANGES_A_REQUEST = 4,
    MAX_LIFETIMES = 64,
    UNSEEN_DEMAND = 32,
    LOWEST_LOG_PRICE = -36,
    PRICE_STEPS = 11,
};

/* Learning. */

/* Evidence fades over two fills of the cache, a fifth of a segment. */
static double memory_requests(double objects)
{
    return fmin(fmax(2 * objects, MIN_MEMORY), MAX_MEMORY);
}

uint32_t cd_fp_period(const cd_fp_evidence *known, double objects)
{
    const double usual = fmin(memory_requests(objects) / PERIODS_IN_MEMORY, MAX_PERIOD);
    return (uint32_t)fmin(usual, FIRST_PERIOD + known->requests / 2);
}

/* A load or a purge in bulk says nothing of the traffic to come, so it is scaled down. */
static double share_to_learn(double changes, double requests)
{
    return changes > MAX_CHANGES_A_REQUEST * requests ? MAX_CHANGES_A_REQUEST * requests / changes
                                                      : 1;
}

/* It ends at zero, since arithmetic on the tiniest doubles is slow. */
static double faded(double count, double kept)
{
    return count > 1e-9 ? kept * count : 0;
}

static void learn_shadows(cd_shadows *known, const cd_shadows *period, double requests, double kept)
{
    const double share = share_to_learn(period->changes, requests);
    known->changes = faded(known->changes, kept) + share * period->changes;
    for (unsigned g = 0; g < CD_GATHERS; g++)
        known->gathering[g] = faded(known->gathering[g], kept) + period->gathering[g];
    for (unsigned r = 0; r < CD_REACHES; r++) {
        for (unsigned b = 0; b < CD_BATCHES; b++) {
            known->regrets[r][b] = faded(known->regrets[r][b], kept) + period->regrets[r][b];
            known->hastened[r][b] = faded(known->hastened[r][b], kept) + period->hastened[r][b];
            known->undone[r][b] = faded(known->undone[r][b], kept) + share * period->undone[r][b];
        }
    }
}

void cd_fp_learn(cd_fp_evidence *known, const cd_fp_evidence *period, double objects)
{
    const double requests = period->requests;
    const double kept = exp(-requests / memory_requests(objects));
    known->requests = faded(known->requests, kept) + requests;
    known->misses = faded(known->misses, kept) + period->misses;
    known->sent = faded(known->sent, kept) + period->sent * share_to_learn(period->sent, requests);
    known->removed = faded(known->removed, kept) + period->removed;
    known->place_bits = faded(known->place_bits, kept) + period->place_bits;
    known->departures = faded(known->departures, kept) +
                        period->departures * share_to_learn(period->departures, requests);
    learn_shadows(&known->additions, &period->additions, requests, kept);
    learn_shadows(&known->removals, &period->removals, requests, kept);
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
double cd_fp_removals_bits(const cd_fp_evidence *known, double count, double buckets)
{
    enum { USUAL_PLACE_BITS = 6, HEADER_BITS = 10 };
    if (count <= 0)
        return 0;
    const double place_bits = (known->place_bits + USUAL_PLACE_BITS) / (known->removed + 1);
    const double step_bits = count < buckets ? log2(buckets / count) + 2 : 1 + buckets / count;
    return HEADER_BITS + 2 * log2(count + 1) + count * (step_bits + place_bits);
}

double cd_fp_framing_bits(double body_bits, bool framed)
{
    /* The estimate for far more additions than there are objects is below zero. */
    const size_t body_bytes = (size_t)fmin(fmax(body_bits / 8, 0), UINT32_MAX);
    return framed ? 8.0 * (double)cd_wire_patch_framing_bytes(body_bytes) : 0;
}

/* Choosing. */

/* What one pace would have done. An addition's own bits are apart, since they follow the price. */
typedef struct option {
    cd_pace pace;
    double excess;
    double changes;
    double bits;
    double lingering; /* the fingerprints' lives grow by this many lives in all */
} option;

typedef struct menu {
    option options[CD_REACHES * CD_BATCHES + CD_GATHERS];
    unsigned count;
} menu;

typedef struct problem {
    const cd_fp_evidence *known;
    const cd_fp_terms *terms;
    double exposure;
    double log_exposure;
    double log_objects;
    menu additions;
    menu removals;
} problem;

/* Leaves out the fingerprints' width. */
static double addition_patch_bits(const problem *p, double count)
{
    const double usual_width = p->log_objects + (CD_FP_MIN_RARITY + CD_FP_MAX_RARITY) / 2.0;
    const double bits = cd_fp_additions_bits(count, 0);
    return bits + cd_fp_framing_bits(bits + count * usual_width, p->terms->framed);
}

static double removal_patch_bits(const problem *p, double count)
{
    const double bits = cd_fp_removals_bits(p->known, count, p->terms->buckets);
    return bits + cd_fp_framing_bits(bits, p->terms->framed);
}

/* Of `changes` that leave in so many `patches`, of which the empty ones are not sent. */
static double patches_bits(const problem *p, bool adding, double changes, double patches)
{
    if (changes <= 0 || patches <= 0)
        return 0;
    /* Counts fade apart, and a patch's may have faded to next to nothing. */
    const double count = fmin(fmax(changes / patches, 1), CD_MAX_BACKLOG);
    return changes / count * (adding ? addition_patch_bits : removal_patch_bits)(p, count);
}

static option option_for(const problem *p, bool adding, cd_pace pace)
{
    const cd_shadows *seen = adding ? &p->known->additions : &p->known->removals;
    const double regrets = seen->regrets[pace.reach][pace.batch] + seen->gathering[pace.gather];
    const double hastened = seen->hastened[pace.reach][pace.batch];
    option o = {.pace = pace,
                .excess = regrets,
                .changes = hastened,
                .bits = patches_bits(p, adding, hastened, regrets / cd_batch_sizes[pace.gather])};
    if (pace.batch != CD_HOLD_BACK) {
        const double rest = seen->changes - hastened - seen->undone[pace.reach][pace.batch];
        o.changes += rest > 0 ? rest : 0;
        o.bits += patches_bits(p, adding, rest, seen->changes / cd_batch_sizes[pace.batch]);
    }
    return o;
}

/*
 * Our own requests stand in for our siblings', but siblings also want objects that we never hit. So
 * a wait always counts for a little, and spare budget goes to freshness. And a wait that is a fair
 * part of an object's life counts as if one object in UNSEEN_DEMAND were wanted once.
 */
static double unseen_regrets(const problem *p, unsigned batch)
{
    const double life = p->terms->objects;
    const double wait = batch == CD_HOLD_BACK ? life : fmin(cd_batch_sizes[batch] / 2.0, life);
    const double long_wait = wait / life > 1.0 / 16 ? wait / life - 1.0 / 16 : 0;
    return (double)batch / CD_BATCHES + p->known->additions.changes * long_wait / UNSEEN_DEMAND;
}

static void offer_additions(problem *p, cd_pace pace)
{
    option o = option_for(p, true, pace);
    o.excess = (o.excess + unseen_regrets(p, pace.batch)) * (p->terms->miss_penalty - 1);
    p->additions.options[p->additions.count++] = o;
}

static void offer_removals(problem *p, cd_pace pace)
{
    option o = option_for(p, false, pace);
    o.excess += (double)pace.batch / CD_BATCHES;
    o.lingering = o.changes * cd_batch_sizes[pace.batch] / 2 / (p->terms->published + 1);
    p->removals.options[p->removals.count++] = o;
}

/* A reach is worth trying unless the one before it takes in the whole batch. */
static bool is_distinct(unsigned batch, unsigned reach)
{
    return reach < CD_REACHES &&
           (reach == 0 || cd_reach_sizes[reach - 1] + 1 < cd_batch_sizes[batch]);
}

static void list_options(problem *p)
{
    for (unsigned batch = 0; batch < p->terms->addition_batches; batch++)
        for (unsigned reach = 0; is_distinct(batch, reach); reach++)
            offer_additions(p, (cd_pace){batch, reach, 0});
    for (unsigned reach = 0; reach < CD_REACHES; reach++)
        offer_additions(p, (cd_pace){CD_HOLD_BACK, reach, 0});
    for (unsigned gather = 1; gather < CD_GATHERS; gather++)
        offer_additions(p, (cd_pace){CD_HOLD_BACK, 1, gather});
    for (unsigned batch = 0; batch < p->terms->removal_batches; batch++)
        for (unsigned reach = 0; is_distinct(batch, reach); reach++)
            offer_removals(p, (cd_pace){batch, reach, 0});
}

static const option *best_of(const menu *m, double price, double change_cost, double life_cost)
{
    const option *best = m->options;
    double least = HUGE_VAL;
    for (const option *o = m->options; o < m->options + m->count; o++) {
        const double cost =
            o->excess + price * o->bits + change_cost * o->changes + life_cost * o->lingering;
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
    const double width =
        fmin(fmax(p->log_exposure + log2(M_LN2) - log_price, p->log_objects + CD_FP_MIN_RARITY),
             p->log_objects + CD_FP_MAX_RARITY);
    const double life_cost = p->exposure * exp2(-width);
    const option *removing = best_of(&p->removals, price, 0, life_cost);

    /* Once the cache is full, each fingerprint that is sent has to be removed too. */
    const cd_fp_evidence *known = p->known;
    const double turnover = fmin((known->departures + 1) / (known->additions.changes + 1), 1);
    const double share = turnover / (known->removals.changes + 1);
    const double change_bits = width + share * removing->bits;
    const double change_excess =
        life_cost + share * (removing->excess + life_cost * removing->lingering);
    const option *adding = best_of(&p->additions, price, change_excess + price * change_bits, 0);

    return (cd_fp_choice){
        .additions = {adding->pace, adding->pace, 0},
        .removals = removing->pace,
        .width = width,
        .price = price,
        .bits = (adding->bits + adding->changes * change_bits) / (known->requests + 1),
        .exposure = p->exposure,
    };
}

cd_fp_choice cd_fp_choose(const cd_fp_evidence *known, const cd_fp_terms *terms)
{
    problem p;
    p.known = known;
    p.terms = terms;
    p.additions.count = p.removals.count = 0;

    /* By Little's law. While the set still grows, the life is at least one fill of the cache. */
    const double by_turnover = terms->published * known->misses / (known->sent + 1);
    p.exposure = fmin(fmax(by_turnover, terms->objects), MAX_LIFETIMES * terms->objects);
    p.log_exposure = log2(p.exposure);
    p.log_objects = log2(terms->objects);
    list_options(&p);

    const double target = terms->target_bits;
    double too_low = LOWEST_LOG_PRICE;
    double enough = 0;
    for (int step = 0; step < PRICE_STEPS; step++) {
        const double middle = (too_low + enough) / 2;
        *(choose_at(&p, middle).bits <= target ? &enough : &too_low) = middle;
    }
    const cd_fp_choice ample = choose_at(&p, too_low);
    cd_fp_choice choice = choose_at(&p, enough);
    if (choice.bits < target && target < ample.bits) {
        choice.additions.ample = ample.additions.ample;
        choice.additions.ample_share = (target - choice.bits) / (ample.bits - choice.bits);
        choice.bits = target;
    }
    return choice;
}
