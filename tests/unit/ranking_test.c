#include <criterion/criterion.h>

#include "cabdigest/ranking.h"

enum { PENALTY = 3 };

/* A sibling whose yes was true `hits` times in every ten. */
static cd_rank with_record(double cost, int hits)
{
    cd_rank rank = {.cost = cost};
    for (int i = 0; i < 1000; i++)
        cd_rank_observe(&rank, i % 10 < hits);
    return rank;
}

/* Of `lookups` to which it says yes. Each time that it is selected, the outcome is `hit`. */
static int times_selected(cd_rank *rank, int lookups, bool hit)
{
    int selected = 0;
    for (size_t order[1]; lookups-- > 0;) {
        if (cd_rank_order(&rank, 1, PENALTY, order) == 1) {
            cd_rank_observe(rank, hit);
            selected++;
        }
    }
    return selected;
}

Test(ranking, without_outcomes_all_are_selected_by_cost_and_then_as_given)
{
    cd_rank ranks[] = {{.cost = 100}, {.cost = 1}, {.cost = 1}};
    size_t order[3];
    cr_assert_eq(cd_rank_order((cd_rank *[]){ranks, ranks + 1, ranks + 2}, 3, PENALTY, order), 3);
    cr_expect(order[0] == 1 && order[1] == 2 && order[2] == 0);
}

Test(ranking, the_likeliest_comes_first_unless_it_is_too_dear)
{
    cd_rank ranks[] = {with_record(1, 5), with_record(1, 9), with_record(1, 7)};
    cd_rank *said_yes[] = {ranks, ranks + 1, ranks + 2};
    size_t order[3];
    cr_expect_float_eq(cd_rank_chance(&ranks[2]), 0.7, 0.02);
    cr_assert_eq(cd_rank_order(said_yes, 3, PENALTY, order), 3);
    cr_expect(order[0] == 1 && order[1] == 2 && order[2] == 0);
    ranks[1].cost = 2;
    cr_assert_eq(cd_rank_order(said_yes, 3, PENALTY, order), 3);
    cr_expect(order[0] == 2 && order[1] == 0 && order[2] == 1);
}

Test(ranking, a_yes_is_worth_its_chance_times_the_penalty)
{
    const cd_rank poor = with_record(1, 2);
    const cd_rank fair = with_record(1, 4);
    const cd_rank far = with_record(2, 6);
    cr_expect(!cd_rank_worth_asking(&poor, PENALTY) && cd_rank_worth_asking(&poor, 10));
    cr_expect(cd_rank_worth_asking(&fair, PENALTY));
    cr_expect_not(cd_rank_worth_asking(&far, PENALTY));
}

Test(ranking, a_few_false_hits_condemn_no_one)
{
    cd_rank rank = {.cost = 1};
    cr_expect_eq(times_selected(&rank, 8, false), 8);
}

Test(ranking, a_liar_is_only_probed_and_comes_back_once_recovered)
{
    cd_rank rank = with_record(1, 0);
    const int probes = times_selected(&rank, 10000, false);
    cr_expect(probes >= 10000 / CD_RANK_PROBE_EVERY && probes < 1000, "%d probes", probes);

    rank = with_record(1, 0);
    times_selected(&rank, CD_RANK_PROBE_EVERY + 4, true);
    cr_expect(cd_rank_worth_asking(&rank, PENALTY));
    cr_expect_eq(times_selected(&rank, 100, true), 100);
}

Test(ranking, a_sibling_comes_back_if_outcomes_stop)
{
    cd_rank rank = with_record(1, 0);
    size_t order[1];
    cr_assert_eq(cd_rank_order((cd_rank *[]){&rank}, 1, PENALTY, order), 0);
    for (int i = 0; i < 20 * CD_RANK_PROBE_EVERY; i++)
        cd_rank_order((cd_rank *[]){&rank}, 1, PENALTY, order);
    cr_expect(cd_rank_worth_asking(&rank, PENALTY));
}
