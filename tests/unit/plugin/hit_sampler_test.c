#include "plugin/client/hit_sampler.h"

#include <criterion/criterion.h>
#include <math.h>
#include <pthread.h>

enum { OBJECTS = 8, THREADS = 4, HITS_A_THREAD = 200000 };

static uint32_t count_hit(hit_sampler *sampler, uint64_t now_ms)
{
    return hit_sampler_chooses(sampler) ? hit_sampler_take(sampler, now_ms) : 0;
}

Test(hit_sampler, reports_each_hit_of_a_burst_and_then_of_a_light_load)
{
    hit_sampler sampler = {0};
    for (unsigned i = 0; i < HIT_SAMPLER_BURST; i++)
        cr_assert_eq(count_hit(&sampler, 1000), 1);
    for (unsigned i = 1; i <= 10000; i++)
        cr_assert_eq(count_hit(&sampler, 1000 + i * HIT_SAMPLER_INTERVAL_MS), 1);
}

/* The objects come in turn, which a fixed skip would get wrong. */
Test(hit_sampler, bounds_the_reports_of_any_load_and_keeps_each_objects_share)
{
    enum { DURATION_MS = 120000 };
    for (uint64_t per_ms = 1; per_ms <= 256; per_ms *= 4) {
        hit_sampler sampler = {0};
        uint64_t counts[OBJECTS] = {0};
        uint64_t reports = 0;
        const uint64_t hits = per_ms * DURATION_MS;
        for (uint64_t i = 0; i < hits; i++) {
            const uint32_t count = count_hit(&sampler, i / per_ms);
            counts[i % OBJECTS] += count;
            reports += count > 0;
        }
        const uint64_t while_adapting = HIT_SAMPLER_BURST + 2 * per_ms * HIT_SAMPLER_INTERVAL_MS;
        cr_expect_leq(reports, DURATION_MS / HIT_SAMPLER_INTERVAL_MS + while_adapting);
        for (size_t i = 0; i < OBJECTS; i++)
            cr_expect_lt(fabs((double)(counts[i] * OBJECTS) / (double)hits - 1), 0.12);
    }
}

static hit_sampler shared;
static _Atomic uint64_t reported;

static void *count_hits(void *unused)
{
    for (unsigned i = 0; i < HITS_A_THREAD; i++)
        reported += count_hit(&shared, 0);
    return unused;
}

Test(hit_sampler, loses_no_hit_among_threads)
{
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        cr_assert_eq(pthread_create(&threads[i], NULL, count_hits, NULL), 0);
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    const uint64_t being_skipped = (uint64_t)(shared.skip - shared.left_to_skip);
    cr_expect_eq(reported + being_skipped, (uint64_t)THREADS * HITS_A_THREAD);
}
