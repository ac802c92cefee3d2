/* What a replica does with messages that are wrong. */
#include <criterion/criterion.h>

#include "digest/core/mix.h"
#include "digest/core/wire.h"
#include "tests/unit/digest/pair.h"

static pair both;
static cd_buf message;

static void set_up(void)
{
    const cd_publisher_config config = untimed_config(1000, 2.5);
    both = pair_new(&config);
}

static void tear_down(void)
{
    pair_free(&both);
    cd_buf_free(&message);
}

TestSuite(wire, .init = set_up, .fini = tear_down);

/* Publishes some new keys into `message`, without telling the replica. */
static void publish(uint64_t from, uint64_t count)
{
    for (uint64_t n = from; n < from + count; n++) {
        const cd_key key = key_of(n);
        cd_publisher_add(both.pub, &key, CD_NEVER);
    }
    cd_message update;
    cr_assert(cd_publisher_refresh(both.pub, &update));
    cd_buf_clear(&message);
    cd_buf_put(&message, update.bytes, update.len);
}

static cd_code feed(cd_replica *replica, const uint8_t *bytes, size_t len)
{
    cd_error err = {CD_OK};
    if (cd_replica_feed(replica, bytes, len, &err))
        cd_replica_end_stream(replica, &err);
    return err.code;
}

static cd_code deliver(void)
{
    return feed(both.replica, message.data, message.len);
}

/* Every flipped bit and every cut is refused and leaves the copy alone. The real one then works. */
static void check_all_damage(void)
{
    cd_buf good = {0};
    cr_assert(cd_replica_snapshot(both.replica, &good));
    const cd_stamp before = cd_replica_describe(both.replica).stamp;
    size_t wrong = 0;
    for (size_t bit = 0; bit < 8 * message.len; bit++) {
        message.data[bit / 8] ^= 1U << bit % 8;
        wrong += deliver() == CD_OK;
        message.data[bit / 8] ^= 1U << bit % 8;
        const cd_stamp after = cd_replica_describe(both.replica).stamp;
        wrong += after.sum != before.sum || after.version != before.version;
        wrong += feed(both.replica, good.data, good.len) != CD_OK;
    }
    for (size_t len = 1; len < message.len; len++)
        wrong += feed(both.replica, message.data, len) != CD_TRUNCATED;
    cr_expect_eq(wrong, 0);
    cr_expect_eq(deliver(), CD_OK);
    cr_expect(pair_agrees(&both));
    cd_buf_free(&good);
}

Test(wire, damage_to_any_message_is_refused)
{
    publish(0, 5);
    cr_assert_geq(message.data[0], 0x80, "a short patch");
    check_all_damage();
    publish(5, 100);
    cr_assert_eq(message.data[0], 0x02, "a long patch");
    check_all_damage();
    publish(105, 900);
    cr_assert_eq(message.data[0], 'C', "a full digest");
    check_all_damage();
    cd_buf_clear(&message);
    cd_publisher_heartbeat(both.pub, &message);
    check_all_damage();
}

Test(wire, a_gap_is_noticed_and_a_full_digest_heals_it)
{
    publish(0, 5);
    publish(5, 5);
    cr_expect_eq(deliver(), CD_GAP);
    cr_expect_not(cd_replica_describe(both.replica).in_step);
    pair_join(&both);
    cr_expect(pair_agrees(&both));

    for (uint64_t n = 0; n < 5; n++) /* too many for a short patch's two bits of version */
        publish(10 + n, 1);
    cr_expect_eq(deliver(), CD_CORRUPT);
}

Test(wire, heartbeats_tell_a_restart_from_divergence)
{
    static const cd_code expected[] = {CD_RESTARTED, CD_GAP, CD_DIVERGED};
    for (size_t i = 0; i < 3; i++) {
        cd_stamp stamp = cd_publisher_describe(both.pub).stamp;
        stamp.epoch += i == 0;
        stamp.version += i == 1;
        stamp.sum += i == 2;
        cd_buf_clear(&message);
        cd_wire_put_heartbeat(&message, &stamp);
        pair_join(&both);
        cr_expect_eq(deliver(), expected[i]);
    }
}

Test(wire, sizes_are_refused_from_the_header_alone)
{
    cd_buf zeros = {0};
    memset(cd_buf_extend(&zeros, 1 << 20), 0, 1 << 20);
    cd_wire_put_full(&message, 1, &(cd_stamp){0}, 0, &zeros);
    cr_assert_lt(message.len, 2000, "it is deflated");
    cd_replica *small = cd_replica_new(100000);
    cr_expect_eq(feed(small, message.data, 40), CD_TOO_LARGE);

    message.data[4] = CD_WIRE_FORMAT + 1;
    cr_expect_eq(feed(small, message.data, 5), CD_UNSUPPORTED);
    cd_replica_free(small);
    cd_buf_free(&zeros);
}

Test(wire, a_patch_is_deflated_when_that_is_smaller)
{
    cd_buf body = {0}; /* a Rice parameter of 0, then every bit flipped */
    memset(cd_buf_extend(&body, 300), 0xff, 300);
    body.data[0] = 0xe0;
    const cd_stamp base = cd_replica_describe(both.replica).stamp;
    cd_wire_put_patch(&message, &base, &body);
    cr_expect(message.data[0] == 0x03 && message.len < 40);
    cr_expect_eq(deliver(), CD_OK);
    cr_expect(cd_replica_test(both.replica, &(cd_key){{0}}));
    cd_buf_free(&body);
}

Test(wire, framing_stays_within_twelve_bytes)
{
    cr_expect_eq(cd_wire_patch_framing_bytes(32), 3);
    cr_expect_leq(cd_wire_patch_framing_bytes(UINT32_MAX), 12);
}

Test(wire, a_patch_for_another_version_is_refused_from_its_header)
{
    cd_buf body = {0};
    memset(cd_buf_extend(&body, 50), 0xff, 50);
    cd_wire_put_patch(&message, &(cd_stamp){.version = 7}, &body);
    cr_expect_eq(feed(both.replica, message.data, 4), CD_GAP);
    cd_buf_free(&body);
}

Test(wire, a_large_digest_is_framed_in_place_and_not_deflated)
{
    enum { BITS = 20000000 };
    cd_publisher_config config = untimed_config(2000000, 2.5);
    config.static_size_bits = BITS;
    config.static_interval = 10;
    pair large = pair_new(&config);
    const cd_key key = key_of(1);
    cd_publisher_add(large.pub, &key, CD_NEVER);
    cr_assert(cd_publisher_refresh(large.pub, &(cd_message){0}));
    cr_assert(cd_publisher_heartbeat(large.pub, &message));
    cr_assert(cd_publisher_snapshot(large.pub, &message));
    cr_expect_eq(message.len, CD_WIRE_HEARTBEAT_BYTES + CD_WIRE_FULL_FRAMING_BYTES + 5 + BITS / 8);
    pair_join(&large);
    cr_expect_eq(feed(large.replica, message.data, message.len), CD_OK);
    cr_expect(pair_agrees(&large) && cd_replica_test(large.replica, &key));
    pair_free(&large);
}

static cd_code feed_in_pieces(cd_replica *replica, size_t len, uint64_t seed)
{
    cd_error err = {CD_OK};
    for (size_t done = 0, piece; done < len && err.code == CD_OK; done += piece) {
        piece = len - done < 2000 ? 1 : 1 + cd_random_below(&seed, 1999);
        cd_replica_feed(replica, message.data + done, piece, &err);
    }
    cd_replica_end_stream(replica, &err);
    return err.code;
}

Test(wire, a_digest_that_is_decoded_as_it_comes_is_still_applied_whole_or_not_at_all)
{
    enum { KEYS = 250000 };
    for (size_t kind = 0; cd_publisher_strategy(kind); kind++) {
        cd_publisher_config config = untimed_config(KEYS, 2.5);
        config.strategy = cd_publisher_strategy(kind);
        pair large = pair_new(&config);
        const cd_stamp empty = cd_replica_describe(large.replica).stamp;
        for (uint64_t n = 0; n < KEYS; n++) {
            const cd_key key = key_of(n);
            cd_publisher_add(large.pub, &key, CD_NEVER);
        }
        while (cd_publisher_work(large.pub) || cd_publisher_refresh(large.pub, &(cd_message){0}))
            continue;
        cd_buf_clear(&message);
        cr_assert(cd_publisher_snapshot(large.pub, &message));
        cr_assert(message.len > 75000 && message.data[7] == 0, "it is large, and not deflated");

        const size_t places[] = {41, 50000, 70000, message.len - 5, message.len - 1};
        for (size_t i = 0; i < sizeof places / sizeof *places; i++) {
            cr_expect_eq(feed_in_pieces(large.replica, places[i], i), CD_TRUNCATED);
            message.data[places[i]] ^= 0x10;
            cr_expect_eq(feed_in_pieces(large.replica, message.len, i), CD_CORRUPT);
            message.data[places[i]] ^= 0x10;
            cr_expect_eq(cd_replica_describe(large.replica).stamp.sum, empty.sum);
        }
        cr_expect_eq(feed_in_pieces(large.replica, message.len, 0), CD_OK);
        cr_expect(pair_agrees(&large), "%s", config.strategy);
        cr_expect_eq(cd_replica_describe(large.replica).stamp.sum,
                     cd_publisher_describe(large.pub).stamp.sum);
        pair_free(&large);
    }
}

Test(wire, patches_cannot_grow_a_copy_without_limit)
{
    enum { LIMIT_BYTES = 2000 };
    cd_publisher_config config = untimed_config(10000, 2.5);
    config.strategy = "cab-fp";
    pair_free(&both);
    both = (pair){cd_publisher_new(&config, NULL), cd_replica_new(LIMIT_BYTES)};
    pair_join(&both);
    cd_code code = CD_OK;
    for (uint64_t n = 0; n < 10000 && code == CD_OK; n += 10) {
        publish(n, 10);
        code = deliver();
    }
    const cd_replica_status held = cd_replica_describe(both.replica);
    cr_expect(code == CD_TOO_LARGE && held.full_digests == 1);
    cr_expect(held.size_bits / 8 > LIMIT_BYTES && held.size_bits / 8 < LIMIT_BYTES + 100);
}

Test(wire, a_reader_can_tell_that_it_waits_for_the_rest_of_a_patch)
{
    for (uint64_t keys = 100; keys <= 900; keys += 800) { /* a long patch, then a full digest */
        publish(keys, keys);
        cr_assert(cd_replica_feed(both.replica, message.data, 50, NULL));
        cr_expect_eq(cd_replica_describe(both.replica).inside_patch, keys == 100);
        cr_assert(cd_replica_feed(both.replica, message.data + 50, message.len - 50, NULL));
        cr_expect_not(cd_replica_describe(both.replica).inside_patch);
    }
}
