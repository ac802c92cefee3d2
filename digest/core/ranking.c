#include "cabdigest/ranking.h"

enum {
    MEMORY_OUTCOMES = 128,
    PRIOR_HITS = 4, /* assumed at first, so that a few false hits exclude no sibling */
};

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
    if (++rank->passed_over < CD_RANK_PROBE_EVERY)
        return false;
    rank->passed_over = 0;
    decay(rank, 1 - (double)CD_RANK_PROBE_EVERY / MEMORY_OUTCOMES);
    return true;
}

static double cost_per_hit(const cd_rank *rank)
{
    return rank->cost / cd_rank_chance(rank);
}

size_t cd_rank_order(cd_rank *const said_yes[], size_t count, double miss_penalty, size_t order[])
{
    size_t selected = 0;
    for (size_t i = 0; i < count; i++) {
        said_yes[i]->left_out = !cd_rank_worth_asking(said_yes[i], miss_penalty);
        if (said_yes[i]->left_out && !probe_is_due(said_yes[i]))
            continue;
        const double price = cost_per_hit(said_yes[i]);
        size_t place = selected++;
        for (; place > 0 && price < cost_per_hit(said_yes[order[place - 1]]); place--)
            order[place] = order[place - 1];
        order[place] = i;
    }
    return selected;
}
