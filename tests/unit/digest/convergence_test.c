/*
 * For every strategy and many seeds: whatever mix of events, resizes, drops, losses and split reads
 * comes, the budget holds throughout, and the replica ends equal to what was published. In half
 * the trials, keys come in families that share up to 64 bits, so that fingerprints collide.
 */
#include <criterion/criterion.h>
#include <math.h>

#include "digest/core/mix.h"
#include "tests/unit/digest/pair.h"

enum { SEEDS = 40, STEPS = 30000, MAX_KEYS = 6000 };

typedef struct trial {
    pair link;
    cd_publisher_config config;
    uint64_t seed;
    uint32_t key_range;
    uint32_t unix_time;
    uint64_t requests;
    uint64_t sent_bytes;
    uint64_t healings;
    bool colliding;
    double least_width;
    double most_width;
} trial;

static uint32_t pick(trial *t, uint32_t range)
{
    return cd_random_below(&t->seed, range);
}

static cd_key key_for(const trial *t, uint64_t number)
{
    enum { FAMILY = 8 };
    cd_key key = key_of(number);
    if (t->colliding)
        memcpy(key.bytes, key_of(number / FAMILY).bytes, 1 + number % FAMILY);
    return key;
}

static void transmit(trial *t, const cd_message *message, bool lossy)
{
    t->sent_bytes += message->len;
    if (lossy && pick(t, 50) == 0)
        return;
    for (size_t done = 0, piece; done < message->len; done += piece) {
        piece = 1 + pick(t, (uint32_t)(message->len - done));
        if (!cd_replica_feed(t->link.replica, message->bytes + done, piece, NULL)) {
            t->healings++;
            pair_join(&t->link);
            return;
        }
    }
}

static void poll_and_check(trial *t, bool lossy)
{
    for (cd_message message; cd_publisher_poll(t->link.pub, t->link.now_ms, &message);)
        transmit(t, &message, lossy);
    const double allowed = t->config.budget_bytes * (double)t->requests +
                           t->config.idle_bytes_per_s * (double)t->link.now_ms / 1000;
    if ((double)t->sent_bytes > allowed + 1e-6)
        cr_assert_fail("%s sent more than had accrued", t->config.strategy);
}

static void random_event(trial *t)
{
    cd_publisher *pub = t->link.pub;
    const cd_key key = key_for(t, pick(t, t->key_range));
    const uint32_t dice = pick(t, 10000);
    if (dice < 5000) {
        cd_publisher_request(pub, &key, (cd_outcome)pick(t, 3));
        t->requests++;
    } else if (dice < 8000) {
        cd_publisher_add(pub, &key, pick(t, 4) ? CD_NEVER : t->unix_time + pick(t, 20));
    } else if (dice < 9500) {
        cd_publisher_remove(pub, &key, (cd_removal)pick(t, 3));
    } else if (dice < 9900) {
        t->link.now_ms += pick(t, 300);
    } else if (dice < 9960) {
        cd_publisher_work(pub);
    } else if (dice < 9997) {
        cd_publisher_expire(pub, ++t->unix_time);
    } else {
        t->key_range = 1 + pick(t, MAX_KEYS);
        cd_message free_of_charge;
        if (pick(t, 4) == 0 && cd_publisher_refresh(pub, &free_of_charge))
            pair_join(&t->link);
    }
}

static void settle(trial *t)
{
    for (int second = 0; second < 1000; second++) {
        t->link.now_ms += 1000;
        cd_publisher_work(t->link.pub);
        poll_and_check(t, false);
    }
}

static void run_trial(trial *t)
{
    static const double budgets[] = {0.05, 0.6, 2.5, 10, 200};
    t->config.epoch = t->seed;
    t->config.capacity = pick(t, 2) ? CD_CAPACITY_AUTO : 1 + pick(t, 600);
    t->config.budget_bytes = budgets[pick(t, 5)];
    t->config.segment_ms = 1 + pick(t, 20000);
    t->key_range = 1 + pick(t, MAX_KEYS);
    t->link = pair_new(&t->config);
    for (int step = 0; step < STEPS; step++) {
        random_event(t);
        poll_and_check(t, true);
        if (step % 100 == 0) {
            const double width = cd_publisher_describe(t->link.pub).tuning.fingerprint_bits;
            t->least_width = step ? fmin(t->least_width, width) : width;
            t->most_width = fmax(t->most_width, width);
        }
    }
    settle(t);
}

/* A Bloom filter's counters may stick, but no fingerprint may outlive its key. */
static size_t keys_known_once_emptied(trial *t)
{
    size_t known = 0;
    for (uint64_t n = 0; n < MAX_KEYS; n++) {
        const cd_key key = key_for(t, n);
        cd_publisher_remove(t->link.pub, &key, CD_EVICTED);
    }
    settle(t);
    for (uint64_t n = 0; n < MAX_KEYS; n++) {
        const cd_key key = key_for(t, n);
        known += cd_replica_test(t->link.replica, &key);
    }
    return known;
}

static size_t unknown_keys(const trial *t)
{
    size_t unknown = 0;
    for (uint64_t n = 0; n < MAX_KEYS; n++) {
        const cd_key key = key_for(t, n);
        unknown += cd_keyset_find(cd_publisher_keys(t->link.pub), &key) &&
                   !cd_replica_test(t->link.replica, &key);
    }
    return unknown;
}

Test(convergence, any_history_ends_with_equal_copies)
{
    for (size_t kind = 0; cd_publisher_strategy(kind); kind++) {
        uint64_t healings = 0;
        uint64_t segments = 0;
        unsigned steady_widths = 0;
        for (unsigned seed = 1; seed <= SEEDS; seed++) {
            trial t = {.config = cd_publisher_defaults(), .seed = seed, .unix_time = 1};
            t.config.strategy = cd_publisher_strategy(kind);
            t.colliding = seed % 2;
            run_trial(&t);
            const cd_publisher_status status = cd_publisher_describe(t.link.pub);
            cr_expect(pair_agrees(&t.link) && !status.pending && unknown_keys(&t) == 0,
                      "%s, seed %u", t.config.strategy, seed);
            if (t.most_width > 0) {
                cr_expect_eq(keys_known_once_emptied(&t), 0, "seed %u", seed);
                steady_widths += t.most_width - t.least_width < 3;
            }
            healings += t.healings;
            segments += status.segments;
            pair_free(&t.link);
        }
        cr_expect(healings > SEEDS && segments > SEEDS && steady_widths < SEEDS / 4,
                  "the trials were too tame");
    }
}

/* Above one slice of keys, a resize is built while the set goes on changing. */
Test(convergence, a_resize_in_slices_misses_no_change)
{
    enum { KEYS = 100000 };
    cd_publisher_config config = untimed_config(CD_CAPACITY_AUTO, 2.5);
    pair sliced = pair_new(&config);
    for (uint64_t n = 0; n < KEYS; n++) {
        const cd_key key = key_of(n);
        cd_publisher_add(sliced.pub, &key, CD_NEVER);
    }
    cd_publisher_poll(sliced.pub, 0, &(cd_message){0});
    uint64_t changed = 0;
    do {
        for (const uint64_t end = changed + 1000; changed < end; changed++) {
            const cd_key keys[] = {key_of(changed), key_of(KEYS + changed)};
            cd_publisher_remove(sliced.pub, &keys[0], CD_EVICTED);
            cd_publisher_add(sliced.pub, &keys[1], CD_NEVER);
        }
    } while (cd_publisher_work(sliced.pub));
    cr_assert_lt(2000, changed);

    config.capacity = cd_publisher_describe(sliced.pub).capacity;
    pair direct = pair_new(&config);
    for (uint64_t n = changed; n < KEYS + changed; n++) {
        const cd_key key = key_of(n);
        cd_publisher_add(direct.pub, &key, CD_NEVER);
    }
    cr_assert(cd_publisher_refresh(sliced.pub, &(cd_message){0}));
    cr_assert(cd_publisher_refresh(direct.pub, &(cd_message){0}));
    cr_expect_eq(cd_publisher_describe(sliced.pub).stamp.sum,
                 cd_publisher_describe(direct.pub).stamp.sum);
    pair_free(&sliced);
    pair_free(&direct);
}
