#include <criterion/criterion.h>
#include <stdlib.h>

#include "digest/core/mix.h"
#include "digest/replay/sim/policy.h"

typedef struct subject {
    const policy *policy;
    cache cache;
    cd_buf victims; /* of the last request */
} subject;

static void start(subject *s, const policy *p, uint64_t capacity, bool in_bytes)
{
    *s = (subject){p, {.in_bytes = in_bytes}};
    cr_assert(store_init(&s->cache.store, capacity));
    s->cache.store.victims = &s->victims;
}

static void stop(subject *s)
{
    store_free(&s->cache.store);
    free(s->cache.state);
    cd_buf_free(&s->victims);
}

/* The number can be read back from the key's start. */
static cd_key key_of(uint32_t number)
{
    cd_key key;
    const uint64_t halves[] = {cd_mix(number), cd_mix(~(uint64_t)number)};
    memcpy(key.bytes, halves, sizeof key);
    memcpy(key.bytes, &number, sizeof number);
    return key;
}

static bool ask(subject *s, uint32_t number, uint32_t weight)
{
    const cd_key key = key_of(number);
    const object_id id = store_find(&s->cache.store, &key);
    const bool hit = store_is_cached(&s->cache.store, id);
    s->cache.now++;
    s->victims.len = 0;
    if (!(hit ? s->policy->hit(&s->cache, id) : s->policy->miss(&s->cache, &key, weight, id)))
        cr_assert_fail("out of memory");
    return hit;
}

/* Keeps its own account of what is cached, from nothing but admissions and reported victims. */
static void check_account(const policy *p, uint32_t capacity, uint32_t heaviest)
{
    enum { OBJECTS = 600 };
    uint32_t held[OBJECTS] = {0};
    uint64_t total = 0;
    uint64_t random = capacity;
    subject s;
    start(&s, p, capacity, heaviest > 1);
    for (int i = 0; i < 20000; i++) {
        const uint32_t number = cd_random_below(&random, 1 + cd_random_below(&random, OBJECTS));
        const uint32_t weight =
            1 + cd_random_below(&random, 1 + cd_random_below(&random, heaviest));
        const bool hit = ask(&s, number, weight);
        bool sound = hit == (held[number] > 0);
        if (!hit)
            total += held[number] = weight;
        for (size_t at = 0; at < s.victims.len; at += sizeof(cd_key)) {
            uint32_t victim;
            memcpy(&victim, s.victims.data + at, sizeof victim);
            sound &= held[victim] > 0 && (heaviest > 1 || victim != number);
            total -= held[victim];
            held[victim] = 0;
        }
        if (!sound || total > capacity || total != store_cached_weight(&s.cache.store))
            cr_assert_fail("%s at %u, request %d", p->name, capacity, i);
    }
    cr_assert(heaviest > 1 || total == capacity, "%s left room", p->name);
    stop(&s);
}

Test(policy, each_keeps_to_its_capacity_and_reports_every_victim)
{
    for (size_t i = 0; policy_name(i); i++) {
        const policy *p = policy_named(policy_name(i));
        check_account(p, 1, 1);
        check_account(p, 2, 1);
        check_account(p, 250, 1);
        check_account(p, 1000, 1000);
        check_account(p, 5000, 100);
    }
}

/* How many of 50 favourites are still cached after a scan of three times the capacity. */
static int survivors_of_a_scan(const policy *p)
{
    subject s;
    start(&s, p, 200, false);
    for (uint32_t i = 0; i < 500; i++)
        ask(&s, i % 50, 1);
    for (uint32_t i = 0; i < 600; i++)
        ask(&s, 1000 + i, 1);
    int hits = 0;
    for (uint32_t i = 0; i < 50; i++)
        hits += ask(&s, i, 1);
    stop(&s);
    return hits;
}

Test(policy, only_lru_is_flushed_by_a_scan)
{
    cr_assert_eq(survivors_of_a_scan(&policy_lru), 0);
    cr_assert_eq(survivors_of_a_scan(&policy_frd), 50);
    cr_assert(survivors_of_a_scan(&policy_tinylfu) >= 48);
    cr_assert(survivors_of_a_scan(&policy_hyperbolic) >= 48);
}

Test(policy, frd_promotes_what_returns_and_forgets_an_endless_scan)
{
    subject s;
    start(&s, &policy_frd, 10, false);
    for (uint32_t i = 0; i < 20; i++)
        ask(&s, i, 1);
    cr_assert_not(ask(&s, 15, 1));
    for (uint32_t i = 100; i < 20000; i++)
        ask(&s, i, 1);
    cr_assert(ask(&s, 15, 1));
    cr_assert_not(ask(&s, 0, 1), "the main queue's oldest made way for it");
    cr_assert(s.cache.store.count <= 10 + 10 * 64);
    stop(&s);
}
