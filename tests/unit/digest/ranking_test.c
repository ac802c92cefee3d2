#include <criterion/criterion.h>

#include "cabdigest/ranking.h"
#include "digest/core/mix.h"
#include "tests/unit/digest/pair.h"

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

/* In a mesh. */

enum { SIBLINGS = 32, LOOKUPS = 30000 };

typedef struct mesh {
    size_t count;
    cd_rank ranks[SIBLINGS];
    uint32_t hit_percent[SIBLINGS];
    int first[SIBLINGS]; /* how often each was selected first */
    uint64_t seed;
} mesh;

/* All say yes. Returns the one selected first, or `count`. */
static size_t select_first(mesh *m, uint64_t key_number)
{
    cd_rank *said_yes[SIBLINGS];
    uint64_t ids[SIBLINGS];
    size_t order[SIBLINGS];
    for (size_t i = 0; i < m->count; i++) {
        const char name[] = {'n', (char)('0' + i)};
        said_yes[i] = &m->ranks[i];
        ids[i] = cd_rank_id(name, sizeof name);
    }
    const cd_key key = key_of(key_number);
    const size_t selected = cd_rank_select(&key, said_yes, ids, m->count, PENALTY, order);
    uint64_t seen = 0;
    for (size_t i = 0; i < selected; i++)
        seen |= UINT64_C(1) << order[i];
    if ((size_t)__builtin_popcountll(seen) != selected)
        cr_assert_fail("a sibling was selected twice");
    return selected > 0 ? order[0] : m->count;
}

/* Asks the first that is selected, and returns how many lookups selected any. */
static int look_up(mesh *m, int lookups)
{
    int asked = 0;
    for (int i = 0; i < lookups; i++) {
        m->seed = cd_mix(m->seed);
        const size_t first = select_first(m, m->seed);
        if (first == m->count)
            continue;
        cd_rank_observe(&m->ranks[first], cd_random_below(&m->seed, 100) < m->hit_percent[first]);
        m->first[first]++;
        asked++;
    }
    return asked;
}

static mesh equal_siblings(size_t count, uint32_t hit_percent)
{
    mesh m = {.count = count};
    for (size_t i = 0; i < count; i++) {
        m.ranks[i].cost = 1;
        m.hit_percent[i] = hit_percent;
    }
    return m;
}

Test(ranking, equally_good_holders_share_the_load_despite_noise)
{
    static const uint32_t percents[] = {100, 97, 85, 60};
    for (size_t p = 0; p < sizeof percents / sizeof *percents; p++) {
        mesh m = equal_siblings(3, percents[p]);
        look_up(&m, LOOKUPS);
        for (size_t i = 0; i < m.count; i++)
            cr_expect_float_eq((double)m.first[i] / LOOKUPS, 1.0 / 3, 0.03, "%d at %u%%",
                               m.first[i], percents[p]);
    }
}

Test(ranking, cost_and_a_real_difference_come_before_the_key)
{
    mesh m = equal_siblings(4, 95);
    m.ranks[0].cost = 2;
    m.hit_percent[1] = 60;
    look_up(&m, LOOKUPS);
    cr_expect_eq(m.first[0], 0);
    cr_expect_lt(m.first[1], LOOKUPS / 100);
    cr_expect_float_eq((double)m.first[2] / LOOKUPS, 0.5, 0.03);
}

Test(ranking, a_key_stays_with_its_holder_when_another_leaves)
{
    mesh before = equal_siblings(4, 100);
    mesh after = equal_siblings(3, 100);
    int moved = 0;
    for (uint64_t n = 0; n < 1000; n++) {
        const size_t holder = select_first(&before, n);
        moved += holder < after.count && holder != select_first(&after, n);
    }
    cr_expect_eq(moved, 0);
}

Test(ranking, probing_does_not_grow_with_the_number_of_poor_siblings)
{
    for (size_t count = 1; count <= SIBLINGS; count *= 2) {
        mesh m = equal_siblings(count, 0);
        look_up(&m, 1000);
        const int asked = look_up(&m, LOOKUPS);
        cr_expect_lt(asked, LOOKUPS / 10, "%d of %zu siblings", asked, count);
    }
}

Test(ranking, one_of_many_poor_siblings_comes_back_once_recovered)
{
    mesh m = equal_siblings(8, 0);
    look_up(&m, 1000);
    m.hit_percent[5] = 100;
    look_up(&m, 2 * 8 * CD_RANK_PROBE_EVERY);
    m.first[5] = 0;
    look_up(&m, 100);
    cr_expect_geq(m.first[5], 95);
}
