#include <criterion/criterion.h>
#include <math.h>

#include "tests/unit/digest/pair.h"

static void admit(pair *p, uint64_t from, uint64_t to)
{
    for (uint64_t n = from; n < to; n++) {
        const cd_key key = key_of(n);
        cd_publisher_request(p->pub, &key, CD_HIT_IF_HELD);
        cd_publisher_add(p->pub, &key, CD_NEVER);
        pair_deliver(p);
    }
}

Test(publisher, a_quiet_nodes_change_arrives_within_two_seconds)
{
    cd_publisher_config config = cd_publisher_defaults();
    config.capacity = 1000000;
    pair p = pair_new(&config);
    for (uint64_t n = 0; n < 20; n++) {
        const cd_key key = key_of(n);
        cd_publisher_add(p.pub, &key, CD_NEVER);
        pair_wait(&p, 1500);
        cr_assert(cd_replica_test(p.replica, &key));
    }
    pair_wait(&p, 10000);
    cr_expect_geq(cd_replica_describe(p.replica).heartbeats, 4);
    cr_expect_leq(p.bytes, 64 * p.now_ms / 1000);
    pair_free(&p);
}

Test(publisher, small_changes_pass_a_resize_that_cannot_be_paid_for_yet)
{
    const cd_publisher_config config = cd_publisher_defaults();
    pair p = pair_new(&config);
    for (uint64_t n = 0; n < 1300; n++) {
        const cd_key key = key_of(n);
        cd_publisher_add(p.pub, &key, CD_NEVER);
        pair_wait(&p, n < 1240 ? 100 : 25);
    }
    cr_assert_lt(1000, cd_publisher_describe(p.pub).capacity);
    pair_wait(&p, 2000);
    const cd_key last = key_of(1299);
    cr_expect(cd_replica_test(p.replica, &last));
    pair_wait(&p, 20000);
    cr_expect_eq(cd_replica_describe(p.replica).size_bits,
                 cd_publisher_describe(p.pub).tuning.size_bits);
    pair_free(&p);
}

Test(publisher, automatic_capacity_has_hysteresis)
{
    const cd_publisher_config config = untimed_config(CD_CAPACITY_AUTO, 2.5);
    pair p = pair_new(&config);
    admit(&p, 0, 10000);
    const uint32_t capacity = cd_publisher_describe(p.pub).capacity;
    cr_expect(capacity >= 8000 && capacity <= 12500);
    for (uint64_t n = 0; n < 9900; n++) {
        const cd_key key = key_of(n);
        cd_publisher_remove(p.pub, &key, CD_EVICTED);
        pair_deliver(&p);
        if (n == 2000)
            cr_expect_eq(cd_publisher_describe(p.pub).capacity, capacity);
    }
    cr_expect_lt(cd_publisher_describe(p.pub).capacity, capacity / 3);
    pair_free(&p);
}

Test(publisher, time_ends_a_segment_only_with_enough_samples)
{
    cd_publisher_config config = untimed_config(10000, 2.5);
    config.segment_ms = 1000;
    pair p = pair_new(&config);
    admit(&p, 0, 100);
    pair_wait(&p, 5000);
    cr_expect_eq(cd_publisher_describe(p.pub).segments, 0);
    admit(&p, 100, 6000);
    cr_expect_eq(cd_publisher_describe(p.pub).segments, 1);
    pair_free(&p);
}

Test(publisher, errors_are_counted_against_what_readers_hold)
{
    const cd_publisher_config config = untimed_config(10000, 2.5);
    pair p = pair_new(&config);
    const cd_key key = key_of(1);
    cd_publisher_add(p.pub, &key, 100);
    cd_publisher_request(p.pub, &key, CD_HIT_IF_HELD); /* a false negative */
    cd_publisher_request(p.pub, &key, CD_MISS);        /* logged after its own admission */
    cr_assert(cd_publisher_refresh(p.pub, &(cd_message){0}));
    cd_publisher_expire(p.pub, 99);
    cd_publisher_request(p.pub, &key, CD_HIT);
    cd_publisher_expire(p.pub, 100);
    cd_publisher_request(p.pub, &key, CD_HIT_IF_HELD); /* a false positive */
    const cd_tally total = cd_publisher_describe(p.pub).total;
    cr_expect(total.requests == 4 && total.hits == 2);
    cr_expect(total.false_negatives == 1 && total.false_positives == 1);
    pair_free(&p);
}

Test(publisher, the_controller_survives_a_restart)
{
    const cd_publisher_config config = untimed_config(1000, 2.5);
    pair before = pair_new(&config);
    pair after = pair_new(&config);
    for (int round = 0; round < 25; round++)
        admit(&before, 0, 1000);
    cd_buf saved = {0};
    cr_assert(cd_publisher_save(before.pub, &saved));
    cr_expect_not(cd_publisher_restore(after.pub, (cd_span){saved.data, saved.len - 1}, NULL));
    cr_assert(cd_publisher_restore(after.pub, (cd_span){saved.data, saved.len}, NULL));
    const cd_publisher_status status = cd_publisher_describe(after.pub);
    cr_expect(status.tuning.mode == 2 && status.tuning.size_bits == 15000);
    cr_expect_eq(status.segment.requests, 5000);
    cd_buf_free(&saved);
    pair_free(&before);
    pair_free(&after);
}

Test(publisher, refuses_settings_that_make_no_sense)
{
    cd_error err;
    cd_publisher_config config = untimed_config(1000, NAN);
    cr_expect(!cd_publisher_new(&config, &err) && strstr(err.text, "budget"));
    config = cd_publisher_defaults();
    config.strategy = "best";
    cr_expect(!cd_publisher_new(&config, &err) && strstr(err.text, "best"));
}
