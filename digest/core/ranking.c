#include "cabdigest/ranking.h"

#include <math.h>

#include "digest/core/mix.h"

enum {
    MEMORY_OUTCOMES = 128,
    PRIOR_HITS = 4, /* assumed at first, so that a few false hits exclude no sibling */
};

/* Two chances count as equal within this much, plus so many standard errors of their difference. */
#define EQUAL_CHANCE_MARGIN 0.02
#define EQUAL_CHANCE_ERRORS 2.0

static void decay(cd_rank *rank, double kept)
{
    rank->outcomes *= kept;
    rank->false_hits *= kept;
}

void cd_rank_observe(cd_rank *rank, bool hit)
{
    /* A true hit from a sibling that is left out may mean that it has recovered: probe it again. */
    const bool unexpected_hit = hit && rank->left_out;
    decay(rank, unexpected_hit ? 0.5 : 1 - 1.0 / MEMORY_OUTCOMES);
    if (unexpected_hit)
        rank->passed_over = CD_RANK_PROBE_EVERY;
    rank->outcomes++;
    rank->false_hits += !hit;
}

double cd_rank_chance(const cd_rank *rank)
{
    return 1 - rank->false_hits / (rank->outcomes + PRIOR_HITS);
}

bool cd_rank_worth_asking(const cd_rank *rank, double miss_penalty)
{
    return rank->outcomes <= 0 || cd_rank_chance(rank) * miss_penalty >= rank->cost;
}

/*
 * A probe stands for all the lookups that skipped the sibling, so its record decays as if it had
 * been asked. One that has recovered is soon selected again, even if no outcome is reported.
 */
static bool probe_is_due(cd_rank *rank)
{
    rank->passed_over++;
    if (rank->passed_over < CD_RANK_PROBE_EVERY)
        return false;
    rank->passed_over = 0;
    decay(rank, 1 - (double)CD_RANK_PROBE_EVERY / MEMORY_OUTCOMES);
    return true;
}

static double cost_per_hit(const cd_rank *rank)
{
    return rank->cost / cd_rank_chance(rank);
}

/* Adds `index` to the first `selected` of `order`, which are sorted by cost for each true hit. */
static void insert_by_cost(cd_rank *const ranks[], size_t index, size_t order[], size_t selected)
{
    const double price = cost_per_hit(ranks[index]);
    size_t place = selected;
    for (; place > 0 && price < cost_per_hit(ranks[order[place - 1]]); place--)
        order[place] = order[place - 1];
    order[place] = index;
}

size_t cd_rank_order(cd_rank *const said_yes[], size_t count, double miss_penalty, size_t order[])
{
    size_t selected = 0;
    for (size_t i = 0; i < count; i++) {
        said_yes[i]->left_out = !cd_rank_worth_asking(said_yes[i], miss_penalty);
        if (said_yes[i]->left_out) {
            if (!probe_is_due(said_yes[i]))
                continue;
        }
        insert_by_cost(said_yes, i, order, selected);
        selected++;
    }
    return selected;
}

/* Selection in a mesh. */

typedef struct lookup {
    cd_rank *const *ranks;
    const uint64_t *ids;
    uint64_t key_hash;
} lookup;

/* Rendezvous hashing: a sibling that comes or goes moves no key between the others. */
static uint64_t weight_of(const lookup *l, size_t index)
{
    return cd_mix(l->key_hash ^ cd_mix(l->ids[index]));
}

/* A two-proportion z-test. */
static bool equally_good(const cd_rank *a, const cd_rank *b)
{
    if (islessgreater(a->cost, b->cost))
        return false;
    const double a_samples = a->outcomes + PRIOR_HITS;
    const double b_samples = b->outcomes + PRIOR_HITS;
    const double pooled = (a->false_hits + b->false_hits) / (a_samples + b_samples);
    const double error = sqrt(pooled * (1 - pooled) * (1 / a_samples + 1 / b_samples));
    const double difference = fabs(cd_rank_chance(a) - cd_rank_chance(b));
    return difference <= EQUAL_CHANCE_MARGIN + EQUAL_CHANCE_ERRORS * error;
}

/* `order` is sorted by cost. Each place goes to the heaviest that is as good as the best left. */
static void spread_by_key(const lookup *l, size_t order[], size_t count)
{
    for (size_t place = 0; place + 1 < count; place++) {
        const cd_rank *best = l->ranks[order[place]];
        size_t winner = place;
        for (size_t i = place + 1; i < count; i++)
            if (weight_of(l, order[i]) > weight_of(l, order[winner]) &&
                equally_good(best, l->ranks[order[i]]))
                winner = i;
        const size_t index = order[winner];
        memmove(order + place + 1, order + place, (winner - place) * sizeof *order);
        order[place] = index;
    }
}

/* One whose last probe was a true hit comes first. The key picks among the others. */
static bool probes_before(const lookup *l, size_t a, size_t b)
{
    const bool a_recovering = l->ranks[a]->passed_over >= CD_RANK_PROBE_EVERY;
    const bool b_recovering = l->ranks[b]->passed_over >= CD_RANK_PROBE_EVERY;
    if (a_recovering != b_recovering)
        return a_recovering;
    return weight_of(l, a) > weight_of(l, b);
}

size_t cd_rank_select(const cd_key *key, cd_rank *const said_yes[], const uint64_t ids[],
                      size_t count, double miss_penalty, size_t order[])
{
    const lookup l = {said_yes, ids, cd_mix(cd_key_half(key, 0)) ^ cd_key_half(key, 1)};
    size_t selected = 0;
    size_t to_probe = count; /* a lookup counts toward the next probe of only one sibling */
    for (size_t i = 0; i < count; i++) {
        said_yes[i]->left_out = !cd_rank_worth_asking(said_yes[i], miss_penalty);
        if (!said_yes[i]->left_out) {
            insert_by_cost(said_yes, i, order, selected);
            selected++;
        } else if (to_probe == count || probes_before(&l, i, to_probe)) {
            to_probe = i;
        }
    }
    spread_by_key(&l, order, selected);
    if (to_probe == count)
        return selected;
    if (!probe_is_due(said_yes[to_probe]))
        return selected;
    order[selected] = to_probe;
    return selected + 1;
}

uint64_t cd_rank_id(const char *name, size_t len)
{
    uint64_t id = 0;
    for (size_t i = 0; i < len; i++)
        id = cd_mix(id ^ (uint8_t)name[i]);
    return id;
}
