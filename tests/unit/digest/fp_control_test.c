/* cab-fp's controller, seen from a reader, in front of a first-in first-out cache. */
#include <criterion/criterion.h>

#include "digest/core/mix.h"
#include "tests/unit/digest/pair.h"

enum { CAPACITY = 2000, HOLDING_BACK = 3 };

typedef struct cache {
    pair link;
    uint64_t next; /* it holds the CAPACITY objects before this */
    uint64_t seed;
} cache;

static cd_publisher_config timed_config(uint32_t capacity, double budget_bytes)
{
    cd_publisher_config config = cd_publisher_defaults();
    config.strategy = "cab-fp";
    config.capacity = capacity;
    config.budget_bytes = budget_bytes;
    return config;
}

static cache cache_new(double budget_bytes)
{
    const cd_publisher_config config = timed_config(CAPACITY, budget_bytes);
    return (cache){.link = pair_new(&config)};
}

static bool knows(const pair *p, uint64_t object)
{
    const cd_key key = key_of(object);
    return cd_replica_test(p->replica, &key);
}

static uint64_t count_known(const pair *p, uint64_t from, uint64_t to)
{
    uint64_t known = 0;
    while (from < to)
        known += knows(p, from++);
    return known;
}

static double false_share(const pair *p)
{
    return (double)count_known(p, UINT32_MAX, UINT32_MAX + UINT64_C(100000)) / 100000;
}

static void add_range(pair *p, uint64_t from, uint64_t to)
{
    for (; from < to; from++) {
        const cd_key key = key_of(from);
        cd_publisher_add(p->pub, &key, CD_NEVER);
    }
}

static void remove_range(pair *p, uint64_t from, uint64_t to, cd_removal why)
{
    for (; from < to; from++) {
        const cd_key key = key_of(from);
        cd_publisher_remove(p->pub, &key, why);
    }
}

static void request(pair *p, uint64_t object)
{
    const cd_key key = key_of(object);
    cd_publisher_request(p->pub, &key, CD_HIT_IF_HELD);
    pair_deliver(p);
}

static void miss(cache *c, uint64_t count)
{
    for (; count > 0; count--, c->next++) {
        const cd_key key = key_of(c->next);
        cd_publisher_request(c->link.pub, &key, CD_HIT_IF_HELD);
        if (c->next >= CAPACITY)
            remove_range(&c->link, c->next - CAPACITY, c->next - CAPACITY + 1, CD_EVICTED);
        add_range(&c->link, c->next, c->next + 1);
        pair_deliver(&c->link);
    }
}

/* Two misses, then a hit on an object of an age from `youngest` up to `oldest`. */
static void play(cache *c, unsigned rounds, uint32_t youngest, uint32_t oldest)
{
    if (c->next < oldest)
        miss(c, oldest);
    while (rounds-- > 0) {
        miss(c, 2);
        request(&c->link, c->next - youngest - cd_random_below(&c->seed, oldest - youngest));
    }
}

static cd_publisher_status status_of(const cache *c)
{
    return cd_publisher_describe(c->link.pub);
}

Test(fp_control, a_large_budget_leaves_no_error_and_is_not_all_spent)
{
    cache c = cache_new(20);
    play(&c, 10000, 1, CAPACITY);
    const cd_tally total = status_of(&c).total;
    cr_expect(total.false_negatives == 0 && total.false_positives < 5 && total.full_digests == 0);
    cr_expect_lt(c.link.bytes, 10 * total.requests);
    pair_free(&c.link);
}

Test(fp_control, it_trades_width_for_freshness_as_hits_get_younger)
{
    cache c = cache_new(2);
    play(&c, 10000, 1000, CAPACITY);
    const cd_tuning for_old = status_of(&c).tuning;
    play(&c, 10000, 1, 30);
    const cd_tuning for_young = status_of(&c).tuning;
    cr_expect_lt(8 * for_young.interval, for_old.interval);
    cr_expect_lt(for_young.fingerprint_bits + 4, for_old.fingerprint_bits);
    pair_free(&c.link);
}

Test(fp_control, a_run_of_hits_loses_little_more_than_its_first)
{
    enum { RUNS = 300, RUN = 40 };
    cache c = cache_new(1.5);
    for (int i = 0; i < RUNS; i++) {
        miss(&c, 200);
        const uint64_t first = c.next - RUN - cd_random_below(&c.seed, 20);
        for (uint64_t object = first; object < first + RUN; object++)
            request(&c.link, object);
    }
    cr_expect_lt(status_of(&c).total.false_negatives, 2 * RUNS);
    cr_expect_lt(false_share(&c.link), 0.02);
    pair_free(&c.link);
}

Test(fp_control, a_small_budget_holds_back_until_a_hit_or_an_idle_period)
{
    cache c = cache_new(0.3);
    play(&c, 10000, 1, 30);
    cr_assert_eq(status_of(&c).tuning.mode, HOLDING_BACK);
    cr_expect_lt(count_known(&c.link, c.next - CAPACITY, c.next), CAPACITY / 2);
    uint64_t wanted = c.next - 100;
    while (knows(&c.link, wanted))
        wanted++;
    for (int i = 0; i < 1000; i++)
        request(&c.link, wanted);
    cr_expect(knows(&c.link, wanted));

    pair_wait(&c.link, 120000);
    cr_expect_eq(count_known(&c.link, c.next - CAPACITY, c.next), CAPACITY);
    cr_expect_not(status_of(&c).pending);
    pair_free(&c.link);
}

Test(fp_control, objects_that_we_never_hit_are_still_advertised)
{
    cache c = cache_new(2.5);
    miss(&c, 20000);
    cr_expect_lt(CAPACITY * 0.85, count_known(&c.link, c.next - CAPACITY, c.next));
    pair_free(&c.link);
}

Test(fp_control, the_last_batch_leaves_when_admissions_stop)
{
    cache c = cache_new(2.5);
    miss(&c, 20001);
    cr_assert_not(knows(&c.link, c.next - 1));
    for (int i = 0; i < 10000; i++)
        request(&c.link, c.next - CAPACITY);
    cr_expect(knows(&c.link, c.next - 1));
    pair_free(&c.link);
}

Test(fp_control, an_eviction_waits_but_a_purge_or_an_expiry_goes_at_once)
{
    cache c = cache_new(2.5);
    miss(&c, 20010);
    const uint64_t evicted = c.next - 1000;
    const cd_key expiring = key_of(evicted + 2);
    remove_range(&c.link, evicted, evicted + 1, CD_EVICTED);
    remove_range(&c.link, evicted + 1, evicted + 2, CD_PURGED);
    pair_deliver(&c.link);
    cr_expect(knows(&c.link, evicted) && !knows(&c.link, evicted + 1));
    cd_publisher_add(c.link.pub, &expiring, 100);
    cd_publisher_expire(c.link.pub, 100);
    pair_deliver(&c.link);
    cr_expect(knows(&c.link, evicted) && !knows(&c.link, evicted + 2));
    pair_free(&c.link);
}

Test(fp_control, a_quiet_nodes_changes_arrive_within_two_seconds)
{
    static const struct {
        uint32_t objects;
        double idle_bytes_per_s;
    } cases[] = {{1, 64}, {40, 64}, {30000, 1e6}, {300000, 1e6}};
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        cd_publisher_config config = timed_config(CD_CAPACITY_AUTO, 2.5);
        config.idle_bytes_per_s = cases[i].idle_bytes_per_s;
        pair p = pair_new(&config);
        add_range(&p, 0, cases[i].objects);
        pair_wait(&p, 2000);
        cr_expect_eq(count_known(&p, 0, cases[i].objects), cases[i].objects, "case %zu", i);
        remove_range(&p, 0, cases[i].objects, CD_EVICTED);
        pair_wait(&p, 2000);
        cr_expect_eq(count_known(&p, 0, cases[i].objects), 0, "case %zu", i);
        pair_free(&p);
    }
}

Test(fp_control, a_trickle_of_purges_does_not_hold_up_the_timer)
{
    cache c = cache_new(2.5);
    miss(&c, 20010);
    const uint64_t evicted = c.next - 1000;
    remove_range(&c.link, evicted, evicted + 1, CD_EVICTED);
    cr_assert(knows(&c.link, evicted) && !knows(&c.link, c.next - 1));
    for (uint64_t purged = evicted + 1; purged <= evicted + 5; purged++) {
        remove_range(&c.link, purged, purged + 1, CD_PURGED);
        pair_wait(&c.link, 400);
    }
    cr_expect(!knows(&c.link, evicted) && knows(&c.link, c.next - 1));
    pair_free(&c.link);
}

Test(fp_control, growing_a_hundredfold_needs_no_full_digest)
{
    enum { OBJECTS = 150000 };
    const cd_publisher_config config = timed_config(CD_CAPACITY_AUTO, 2.5);
    pair p = pair_new(&config);
    for (uint64_t n = 0; n < OBJECTS; n++) {
        request(&p, n);
        add_range(&p, n, n + 1);
        request(&p, n / 2);
    }
    cr_expect_eq(cd_replica_describe(p.replica).full_digests, 1);
    cr_expect_eq(count_known(&p, 0, OBJECTS - 1000), OBJECTS - 1000);
    cr_expect_lt(false_share(&p), 0.005);
    pair_free(&p);
}

/* Several times, since a key's width may date from any earlier full digest. */
Test(fp_control, a_load_in_slices_misses_no_change_and_patches_follow_it)
{
    enum { KEYS = 100000 };
    const cd_publisher_config config = timed_config(CD_CAPACITY_AUTO, 2.5);
    pair p = pair_new(&config);
    uint64_t first = 0;
    uint64_t end = 0;
    cd_message message;
    for (int load = 0; load < 3; load++) {
        add_range(&p, end, end + (load < 2 ? KEYS : 4 * KEYS));
        end += load < 2 ? KEYS : 4 * KEYS;
        for (; cd_publisher_work(p.pub); first += 100, end += 100) {
            remove_range(&p, first, first + 100, CD_EVICTED);
            add_range(&p, end, end + 100);
        }
        cr_assert(cd_publisher_refresh(p.pub, &message));
        cr_assert(cd_replica_feed(p.replica, message.bytes, message.len, NULL));
        cr_expect_eq(count_known(&p, first, end), end - first);
        cr_expect_not(cd_publisher_describe(p.pub).pending);
    }
    cr_expect(first > 0 && cd_replica_describe(p.replica).full_digests >= 3);
    cr_expect_lt(false_share(&p), 0.002);

    remove_range(&p, first, first + 1000, CD_EVICTED);
    cr_assert(cd_publisher_refresh(p.pub, &message) && message.type == CD_MESSAGE_PATCH);
    cr_assert(cd_replica_feed(p.replica, message.bytes, message.len, NULL) && pair_agrees(&p));
    cr_expect_lt(count_known(&p, first, first + 1000), 10);
    pair_free(&p);
}

Test(fp_control, it_survives_a_restart)
{
    cache before = cache_new(2.5);
    cache after = cache_new(2.5);
    play(&before, 10000, 1, 100);
    add_range(&after.link, before.next - CAPACITY, before.next);
    cr_assert(cd_publisher_refresh(after.link.pub, &(cd_message){0}));
    cr_assert_eq(status_of(&after).tuning.interval, 1);

    cd_buf saved = {0};
    cr_assert(cd_publisher_save(before.link.pub, &saved));
    cr_expect_not(cd_publisher_restore(after.link.pub, (cd_span){saved.data, saved.len - 1}, NULL));
    cr_assert(cd_publisher_restore(after.link.pub, (cd_span){saved.data, saved.len}, NULL));
    cr_expect_geq(status_of(&after).tuning.interval, status_of(&before).tuning.interval);
    cr_expect_lt(4, status_of(&before).tuning.interval);
    cd_buf again = {0};
    cr_assert(cd_publisher_save(after.link.pub, &again));
    cr_expect(again.len == saved.len && memcmp(again.data, saved.data, saved.len) == 0);
    cd_buf_free(&again);

    memset(saved.data + saved.len - 8, 0xff, 8);
    cr_expect_not(cd_publisher_restore(after.link.pub, (cd_span){saved.data, saved.len}, NULL));
    cd_buf_free(&saved);
    pair_free(&before.link);
    pair_free(&after.link);
}

/* Hits of every age, requests for evicted objects, purges, and idle periods for the timer. */
static void play_fixed_trace(cache *c)
{
    miss(c, CAPACITY);
    for (int round = 0; round < 40; round++) {
        play(c, 200, 1, 30);
        play(c, 300, 1, CAPACITY + 200);
        const uint64_t purged = c->next - 1 - cd_random_below(&c->seed, CAPACITY);
        remove_range(&c->link, purged, purged + 1, CD_PURGED);
        if (round % 10 == 9)
            pair_wait(&c->link, 3000);
    }
}

/* The counts are those of the first release. Only a deliberate change of policy may move them. */
Test(fp_control, its_counts_on_a_fixed_trace_are_exact)
{
    static const struct {
        double budget_bytes;
        uint64_t hits, false_positives, false_negatives, messages, bytes;
    } cases[] = {
        {0.3, 18946, 788, 15385, 656, 19239},
        {1, 18946, 2246, 7790, 2097, 62671},
        {2.5, 18946, 322, 337, 10305, 153622},
        {8, 18946, 0, 0, 41981, 373847},
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        cache c = cache_new(cases[i].budget_bytes);
        play_fixed_trace(&c);
        const cd_tally total = status_of(&c).total;
        const uint64_t messages = total.patches + total.full_digests;
        cr_expect(total.hits == cases[i].hits &&
                      total.false_positives == cases[i].false_positives &&
                      total.false_negatives == cases[i].false_negatives &&
                      messages == cases[i].messages && c.link.bytes == cases[i].bytes,
                  "got {%g, %lu, %lu, %lu, %lu, %lu}", cases[i].budget_bytes, total.hits,
                  total.false_positives, total.false_negatives, messages, c.link.bytes);
        pair_free(&c.link);
    }
}
