/* A publisher's link: what its packets are charged, and how many siblings read it. */
#include <criterion/criterion.h>

#include "digest/core/deflate.h"
#include "digest/core/mix.h"
#include "tests/unit/digest/pair.h"

enum { CAPACITY = 2000, SEGMENT = 10 * CAPACITY, OVERHEAD = 104 };

static const char *const strategies[] = {"cab", "cab-fp"};

/* A first-in, first-out cache, and what its link has carried. */
typedef struct traffic {
    pair link;
    uint64_t capacity;
    uint64_t oldest;
    uint64_t next;
    uint64_t seed;
    uint64_t bytes;
    uint64_t messages;
    uint64_t packets;
} traffic;

static void deliver(traffic *t)
{
    for (cd_message message; cd_publisher_poll(t->link.pub, 0, &message);) {
        if (!cd_replica_feed(t->link.replica, message.bytes, message.len, NULL))
            cr_assert_fail("the replica refused a message");
        t->bytes += message.len;
        t->messages++;
        t->packets += (message.len + CD_PACKET_PAYLOAD_BYTES - 1) / CD_PACKET_PAYLOAD_BYTES;
    }
    while (cd_publisher_work(t->link.pub))
        continue;
}

static void play(traffic *t, uint64_t requests, uint32_t miss_percent)
{
    for (uint64_t i = 0; i < requests; i++) {
        const uint32_t held = (uint32_t)(t->next - t->oldest);
        const uint32_t roll = cd_random_below(&t->seed, 100);
        const bool miss = held == 0 || roll < miss_percent;
        const uint32_t place = cd_random_below(&t->seed, held);
        const cd_key key = key_of(miss ? t->next : t->oldest + place);
        t->next += miss;
        cd_publisher_request(t->link.pub, &key, CD_HIT_IF_HELD);
        cd_publisher_add(t->link.pub, &key, CD_NEVER);
        if (t->next - t->oldest > t->capacity) {
            const cd_key victim = key_of(t->oldest++);
            cd_publisher_remove(t->link.pub, &victim, CD_EVICTED);
        }
        deliver(t);
    }
}

static traffic start(const char *strategy, uint32_t capacity, uint32_t readers)
{
    cd_publisher_config config = untimed_config(capacity, 2.5);
    config.strategy = strategy;
    traffic t = {pair_new(&config), capacity == CD_CAPACITY_AUTO ? UINT64_MAX : capacity};
    cd_publisher_set_readers(t.link.pub, readers);
    cd_publisher_refresh(t.link.pub, &(cd_message){0});
    pair_join(&t.link);
    return t;
}

static cd_publisher_status status_of(const traffic *t)
{
    return cd_publisher_describe(t->link.pub);
}

static double share_of_yes(const traffic *t, uint64_t from, uint64_t count)
{
    double yes = 0;
    for (uint64_t n = from; n < from + count; n++) {
        const cd_key key = key_of(n);
        yes += cd_replica_test(t->link.replica, &key);
    }
    return yes / (double)count;
}

static double yes_to_new_keys(const traffic *t)
{
    return share_of_yes(t, UINT64_C(1) << 40, 100000);
}

static double yes_to_cached_keys(const traffic *t)
{
    return share_of_yes(t, t->oldest, t->next - t->oldest);
}

Test(packets, each_is_charged_and_the_digest_stays_useful)
{
    for (size_t i = 0; i < 2; i++) {
        traffic t = start(strategies[i], CAPACITY, 1);
        cr_assert(cd_publisher_set_packet_overhead(t.link.pub, OVERHEAD, NULL));
        play(&t, 3 * SEGMENT, 30);
        const uint64_t carried = t.bytes + OVERHEAD * t.packets;
        cr_expect_eq(cd_publisher_packets(t.link.pub), t.packets);
        cr_expect_eq((uint64_t)status_of(&t).total.sent_bits, 8 * carried);
        cr_expect_leq(2 * carried, 5 * status_of(&t).total.requests);
        cr_expect_geq(yes_to_cached_keys(&t), 0.85, "%s", strategies[i]);
        pair_free(&t.link);
    }
}

Test(packets, a_large_message_is_several)
{
    traffic t = start("cab", 10 * CAPACITY, 1);
    cr_assert(cd_publisher_set_packet_overhead(t.link.pub, OVERHEAD, NULL));
    play(&t, SEGMENT, 100);
    cr_expect_lt(2 * t.messages, t.packets);
    cr_expect_eq((uint64_t)status_of(&t).total.sent_bits, 8 * (t.bytes + OVERHEAD * t.packets));
    pair_free(&t.link);
}

/* A controller that ignored the charge would keep asking for what the budget then refuses. */
Test(packets, both_controllers_plan_with_the_charge)
{
    for (size_t i = 0; i < 2; i++) {
        traffic t = start(strategies[i], CAPACITY, 1);
        cr_assert(cd_publisher_set_packet_overhead(t.link.pub, OVERHEAD, NULL));
        play(&t, 3 * SEGMENT, 5);
        const cd_publisher_status status = status_of(&t);
        cr_expect_eq(status.tuning.mode, 2, "%s", strategies[i]);
        cr_expect_geq((double)status.tuning.interval, OVERHEAD / 2.5, "%s", strategies[i]);
        pair_free(&t.link);
    }
}

Test(packets, a_tiny_cache_can_still_pay_for_one)
{
    for (size_t i = 0; i < 2; i++) {
        traffic t = start(strategies[i], 3, 1);
        cr_assert(cd_publisher_set_packet_overhead(t.link.pub, OVERHEAD, NULL));
        play(&t, 100, 100);
        play(&t, 2000, 0);
        cr_expect_geq(yes_to_cached_keys(&t), 1, "%s", strategies[i]);
        pair_free(&t.link);
    }
}

Test(packets, heartbeats_and_a_quiet_nodes_changes_fit_the_idle_rate)
{
    for (size_t i = 0; i < 2; i++) {
        cd_publisher_config config = cd_publisher_defaults();
        config.strategy = strategies[i];
        pair p = pair_new(&config);
        cr_assert(cd_publisher_set_packet_overhead(p.pub, OVERHEAD, NULL));
        for (uint64_t n = 0; n < 10; n++) {
            const cd_key key = key_of(n);
            cd_publisher_add(p.pub, &key, CD_NEVER);
            pair_wait(&p, 3500);
            cr_expect(cd_replica_test(p.replica, &key), "%s", strategies[i]);
        }
        const uint64_t heartbeats = cd_replica_describe(p.replica).heartbeats;
        pair_wait(&p, 21000);
        cr_expect_geq(cd_replica_describe(p.replica).heartbeats, heartbeats + 10);
        cr_expect_leq(p.bytes + OVERHEAD * cd_publisher_packets(p.pub), 64 * p.now_ms / 1000);
        pair_free(&p);
    }
}

Test(packets, an_overhead_that_makes_no_sense_is_refused)
{
    cd_publisher_config config = cd_publisher_defaults();
    config.accounting = CD_ACCOUNT_MODEL;
    cd_publisher *pub = cd_publisher_new(&config, NULL);
    cd_error err;
    cr_expect(cd_publisher_set_packet_overhead(pub, 0, &err));
    cr_expect_not(cd_publisher_set_packet_overhead(pub, OVERHEAD, &err));
    cr_expect_not_null(strstr(err.text, "accounting"));
    cr_expect_not(cd_publisher_set_packet_overhead(pub, CD_MAX_PACKET_OVERHEAD + 1, &err));
    cr_expect_not_null(strstr(err.text, "0 to 1000"));
    cd_publisher_free(pub);
}

Test(readers, their_false_positives_together_stay_low)
{
    static const uint32_t counts[] = {2, 3, 7, 15, 63};
    for (size_t i = 0; i < sizeof counts / sizeof *counts; i++) {
        traffic t = start("cab", CAPACITY, counts[i]);
        play(&t, SEGMENT + CAPACITY, 60);
        cr_expect_leq(counts[i] * yes_to_new_keys(&t), 0.075, "%u readers", counts[i]);
        cr_expect_geq(yes_to_cached_keys(&t), counts[i] <= 3 ? 0.9 : 0.4, "%u readers", counts[i]);
        cr_expect_leq(2 * t.bytes, 5 * status_of(&t).total.requests);
        pair_free(&t.link);
    }
}

Test(readers, a_growing_cache_can_pay_for_its_resizes)
{
    traffic t = start("cab", CD_CAPACITY_AUTO, 2);
    for (int i = 0; i < 20; i++) {
        play(&t, 1000, 100); /* the worst case: every request adds an object */
        cr_expect_leq(yes_to_new_keys(&t), 0.05, "at %d thousand", i + 1);
        cr_expect_geq(yes_to_cached_keys(&t), 0.5, "at %d thousand", i + 1);
    }
    cr_expect_eq(status_of(&t).total.drops, 0, "a price was underestimated");
    pair_free(&t.link);
}

Test(readers, the_estimate_of_a_deflated_filter_is_high_but_close)
{
    enum { BITS = 200000 };
    uint64_t seed = 1;
    for (uint32_t per_mille = 2; per_mille < 500; per_mille += per_mille / 2) {
        cd_buf plain = {0};
        cd_buf deflated = {0};
        for (int i = 0; i < BITS / 8; i++) {
            uint64_t byte = 0;
            for (int bit = 0; bit < 8; bit++)
                byte = 2 * byte + (cd_random_below(&seed, 1000) < per_mille);
            cd_buf_put_uint(&plain, byte, 1);
        }
        const double sent_bits = cd_deflate(&plain, &deflated) ? 8.0 * (double)deflated.len : BITS;
        const double spare = (cd_deflate_estimate_bits(BITS, per_mille / 1e3) - sent_bits) / BITS;
        cr_expect(spare >= 0 && spare < 0.1, "%g at %u", spare, per_mille);
        cd_buf_free(&plain);
        cd_buf_free(&deflated);
    }
}

Test(readers, spare_budget_buys_hashes_which_a_restart_keeps)
{
    traffic t = start("cab", CAPACITY, 2);
    cr_expect_eq(status_of(&t).tuning.hashes, 2);
    play(&t, 3 * SEGMENT, 3);
    cr_expect_eq(status_of(&t).tuning.hashes, 10);

    cd_buf saved = {0};
    cr_assert(cd_publisher_save(t.link.pub, &saved));
    traffic restarted = start("cab", CAPACITY, 2);
    cr_assert(cd_publisher_restore(restarted.link.pub, (cd_span){saved.data, saved.len}, NULL));
    cr_expect_eq(status_of(&restarted).tuning.hashes, 10);

    play(&t, 4 * SEGMENT, 80);
    cr_expect_eq(status_of(&t).tuning.hashes, 2);
    cd_buf_free(&saved);
    pair_free(&restarted.link);
    pair_free(&t.link);
}

Test(readers, a_reconnect_changes_nothing_and_one_reader_gets_the_paper_back)
{
    traffic t = start("cab", CAPACITY, 2);
    play(&t, CAPACITY, 80);
    cd_publisher_set_readers(t.link.pub, 1);
    play(&t, CAPACITY, 80);
    cd_publisher_set_readers(t.link.pub, 2);
    play(&t, SEGMENT, 80);
    cr_expect_eq(status_of(&t).total.full_digests, 0);

    cd_publisher_set_readers(t.link.pub, 1);
    play(&t, SEGMENT, 80);
    cr_expect_eq(status_of(&t).tuning.mode, 0);
    cr_expect_eq(cd_replica_describe(t.link.replica).size_bits, 5 * CAPACITY / 2);
    pair_free(&t.link);
}

Test(readers, see_the_false_positive_rate_that_the_publisher_reports)
{
    for (uint32_t i = 0; i < 4; i++) {
        traffic t = start(strategies[i % 2], CAPACITY, 1 + i / 2);
        cr_expect_leq(cd_publisher_false_positive_rate(t.link.pub), 0);
        play(&t, 2 * CAPACITY, 90);
        const double seen = yes_to_new_keys(&t);
        const double reported = cd_publisher_false_positive_rate(t.link.pub);
        cr_expect_float_eq(reported, seen, seen / 4, "%g against %g", reported, seen);
        pair_free(&t.link);
    }
}
