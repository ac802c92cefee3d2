/* The controller alone, then inside a publisher whose workload drives it through its modes. */
#include <criterion/criterion.h>
#include <math.h>

#include "digest/cab/cab.h"
#include "digest/core/mix.h"
#include "tests/unit/digest/pair.h"

static const cd_cab_params params = {.capacity = 4000, .budget_bits = 20, .miss_penalty = 3};

static cd_cab_choice step(uint32_t size_bits, cd_cab_evidence seen)
{
    return cd_cab_step(&params, (cd_cab_choice){.size_bits = size_bits}, &seen);
}

static bool is(cd_cab_choice choice, cd_cab_mode mode, uint32_t size_bits, uint64_t interval)
{
    return choice.mode == mode && choice.size_bits == size_bits && choice.interval == interval;
}

Test(cab, starts_with_the_smallest_filter)
{
    cr_expect(is(cd_cab_start(&params), CD_CAB_STARTING, 10000, 500));
    cr_expect_eq(cd_cab_segment_requests(4000, 20), 40000);
    cr_expect_eq(cd_cab_segment_requests(4000, 5), 120000);
    cr_expect_eq(cd_cab_hashes(10000, 4000), 2);
    cr_expect_eq(cd_cab_hashes(60000, 4000), 10);

    cd_cab_params framed = params;
    framed.framing_bits = 1;
    cr_expect_eq(cd_cab_start(&framed).interval, 501);
}

Test(cab, mode_1_balances_the_two_errors)
{
    cr_expect(is(step(20000, (cd_cab_evidence){9, 0.25, 0.03125}), CD_CAB_FULL, 40000, 2000));
    cr_expect(is(step(40000, (cd_cab_evidence){9, 0.0625, 0.125}), CD_CAB_FULL, 20000, 1000));
    cr_expect(is(step(20000, (cd_cab_evidence){9, 0, 0.1}), CD_CAB_FULL, 10000, 500));
    cr_expect(is(step(20000, (cd_cab_evidence){9, 0, 0}), CD_CAB_FULL, 60000, 3000));
}

Test(cab, mode_2_solves_for_the_size_that_spends_the_budget)
{
    for (int bits = 12; bits <= 36; bits += 8) {
        const cd_cab_choice next = step(30000, (cd_cab_evidence){.attempted_bits = bits});
        cr_expect(next.mode == CD_CAB_DELTA && next.interval == 10);
        cr_expect_float_eq(next.size_bits * log(next.size_bits) / (30000 * log(30000)), 20.0 / bits,
                           1e-4);
    }
    cr_expect(is(step(10000, (cd_cab_evidence){0}), CD_CAB_DELTA, 60000, 10));
    cr_expect(is(step(10001, (cd_cab_evidence){.attempted_bits = 99}), CD_CAB_DELTA, 10000, 10));
    cr_expect(is(step(30000, (cd_cab_evidence){.full_updates = 1}), CD_CAB_DELTA, 60000, 10));
}

Test(cab, mode_3_retreats_only_from_the_smallest_size_over_budget)
{
    cr_expect(is(step(10000, (cd_cab_evidence){.attempted_bits = 21}), CD_CAB_RETREAT, 10000, 500));
    cr_expect_eq(step(10000, (cd_cab_evidence){.attempted_bits = 20}).mode, CD_CAB_DELTA);
}

enum { CAPACITY = 2000 };

typedef struct workload {
    pair link;
    uint64_t oldest; /* the cache is a queue of the numbers from here */
    uint64_t next;
    uint64_t seed;
} workload;

/* Plays one segment with this share of misses, and returns the mode chosen at its end. */
static unsigned play_segment(workload *w, uint32_t miss_percent)
{
    cd_publisher *pub = w->link.pub;
    for (const uint64_t before = cd_publisher_describe(pub).segments;
         cd_publisher_describe(pub).segments == before;) {
        const bool miss = w->next == 0 || cd_random_below(&w->seed, 100) < miss_percent;
        const uint32_t held = (uint32_t)(w->next - w->oldest);
        const cd_key key = key_of(miss ? w->next++ : w->oldest + cd_random_below(&w->seed, held));
        cd_publisher_request(pub, &key, CD_HIT_IF_HELD);
        cd_publisher_add(pub, &key, CD_NEVER);
        if (w->next - w->oldest > CAPACITY) {
            const cd_key victim = key_of(w->oldest++);
            cd_publisher_remove(pub, &victim, CD_EVICTED);
        }
        pair_deliver(&w->link);
    }
    cr_assert(pair_agrees(&w->link));
    return cd_publisher_describe(pub).tuning.mode;
}

static void check_segment(void *context, const cd_tally *segment, const cd_tuning *used)
{
    (void)context, (void)used;
    cr_expect_leq(segment->sent_bits, 12.0 * (double)segment->requests);
}

static void drive_through_every_transition(cd_accounting accounting)
{
    enum { CALM = 2, STORM = 100, PATIENCE = 6 };
    /* Each step lasts until the mode changes, or for one segment if the mode is to stay. */
    static const struct {
        uint32_t miss_percent;
        cd_cab_mode then;
    } script[] = {
        {STORM, CD_CAB_FULL}, {STORM, CD_CAB_FULL},    {CALM, CD_CAB_DELTA},
        {CALM, CD_CAB_DELTA}, {STORM, CD_CAB_RETREAT}, {STORM, CD_CAB_FULL},
        {CALM, CD_CAB_DELTA}, {STORM, CD_CAB_RETREAT}, {CALM, CD_CAB_DELTA},
    };
    cd_publisher_config config = untimed_config(CAPACITY, 1.5);
    config.accounting = accounting;
    config.on_segment = check_segment;
    workload w = {pair_new(&config)};
    unsigned mode = CD_CAB_STARTING;
    for (size_t i = 0; i < sizeof script / sizeof *script; i++) {
        const unsigned before = mode;
        int segments = 0;
        do
            mode = play_segment(&w, script[i].miss_percent);
        while (mode == before && mode != script[i].then && ++segments < PATIENCE);
        cr_assert_eq(mode, script[i].then, "step %zu gave mode %u", i, mode);
    }
    cr_expect_neq(cd_publisher_describe(w.link.pub).total.drops, 0);
    pair_free(&w.link);
}

Test(cab, a_workload_drives_it_through_its_modes_on_the_wire)
{
    drive_through_every_transition(CD_ACCOUNT_WIRE);
}

Test(cab, a_workload_drives_it_through_its_modes_in_the_model)
{
    drive_through_every_transition(CD_ACCOUNT_MODEL);
}

/* Ten requests can replace enough of a cache to call for a full digest, if they evict in bulk. */
Test(cab, bursts_of_full_updates_take_it_from_mode_2_to_mode_1)
{
    const cd_publisher_config config = untimed_config(CAPACITY, 2.5);
    workload w = {pair_new(&config)};
    cr_assert_eq(play_segment(&w, 2), CD_CAB_DELTA);
    cr_assert_eq(play_segment(&w, 2), CD_CAB_DELTA);
    for (uint64_t burst = 1; burst <= 3; burst++) {
        for (uint64_t n = 0; n < CAPACITY / 2; n++) {
            const cd_key key = key_of(burst << 32 | n);
            cd_publisher_add(w.link.pub, &key, CD_NEVER);
        }
        for (int i = 0; i < 3000; i++) {
            cd_publisher_request(w.link.pub, &(cd_key){{0}}, CD_HIT_IF_HELD);
            pair_deliver(&w.link);
        }
    }
    cr_expect_eq(play_segment(&w, 2), CD_CAB_FULL);
    pair_free(&w.link);
}
