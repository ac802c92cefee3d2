#include "cabdigest/ranking.h"

enum {
    MEMORY_OUTCOMES = 128,
    PRIOR_HITS = 4, /* the benefit of the doubt, so that a few false hits condemn no one */
};

static void fade(cd_rank *rank, double kept)
{
    rank->outcomes *= kept;
    rank->false_hits *= kept;
}

void cd_rank_observe(cd_rank *rank, bool hit)
{
    /* A true hit from a sibling that is left out may mean that it has mended: find out quickly. */
    const bool surprise = hit && rank->left_out;
    fade(rank, surprise ? 0.5 : 1 - 1.0 / MEMORY_OUTCOMES);
    if (surprise)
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
 * A probe's outcome stands for all the yeses passed over, so the record ages as if they had been
 * asked. A sibling that has mended is then soon back, even if no probe's outcome is reported.
 */
static bool probe_is_due(cd_rank *rank)
{
    if (++rank->passed_over < CD_RANK_PROBE_EVERY)
        return false;
    rank->passed_over = 0;
    fade(rank, 1 - (double)CD_RANK_PROBE_EVERY / MEMORY_OUTCOMES);
    return true;
}

static double cost_per_hit(const cd_rank *rank)
{
    return rank->cost / cd_rank_chance(rank);
}

size_t cd_rank_order(cd_rank *const said_yes[], size_t count, double miss_penalty, size_t order[])
{
    size_t named = 0;
    for (size_t i = 0; i < count; i++) {
        said_yes[i]->left_out = !cd_rank_worth_asking(said_yes[i], miss_penalty);
        if (said_yes[i]->left_out && !probe_is_due(said_yes[i]))
            continue;
        const double price = cost_per_hit(said_yes[i]);
        size_t place = named++;
        for (; place > 0 && price < cost_per_hit(said_yes[order[place - 1]]); place--)
            order[place] = order[place - 1];
        order[place] = i;
    }
    return named;
}
