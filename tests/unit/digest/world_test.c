/*
 * Many nodes through a storm of loss, cuts, restarts and clock jumps. No budget is ever exceeded,
 * and once the storm is over every replica converges. CABDIGEST_SEEDS=N runs more storms.
 */
#include <criterion/criterion.h>
#include <stdlib.h>

#include "tests/unit/digest/pair.h"
#include "tests/unit/digest/world.h"

enum {
    DEFAULT_SEEDS = 3,
    STORM_S = 150,
    LULL_S = 35,       /* with requests, and longer than any fault or any object's lifetime */
    MAX_QUIET_S = 600, /* without: the idle rate alone must pay for what is left */
    STEPS_PER_S = 1000 / WORLD_STEP_MS,
};

static void run(world *w, unsigned seconds)
{
    for (unsigned step = 0; step < seconds * STEPS_PER_S; step++)
        world_step(w);
}

static bool in_step(const world_node *from, const world_link *link)
{
    if (!from->publisher || !link->replica)
        return false;
    const cd_publisher_status ours = cd_publisher_describe(from->publisher);
    const cd_replica_status theirs = cd_replica_describe(link->replica);
    return !ours.pending && theirs.in_step && theirs.stamp.epoch == ours.stamp.epoch &&
           theirs.stamp.version == ours.stamp.version;
}

static unsigned links_out_of_step(const world *w)
{
    unsigned count = 0;
    for (size_t from = 0; from < WORLD_NODES; from++)
        for (size_t to = 0; to < WORLD_NODES; to++)
            count += from != to && !in_step(&w->nodes[from], &w->links[from][to]);
    return count;
}

/* Each reader must answer as its publisher does, and know all that the proxy holds. */
static unsigned wrong_answers(const world *w, size_t from)
{
    const world_node *n = &w->nodes[from];
    unsigned wrong = 0;
    for (uint32_t object = 0; object < WORLD_OBJECTS; object++) {
        const cd_key key = key_of(object);
        const bool cached = n->expires[object] != 0;
        const bool advertised = cd_publisher_advertises(n->publisher, &key);
        wrong += cached && !advertised;
        wrong += cached != (cd_keyset_find(cd_publisher_keys(n->publisher), &key) != NULL);
        for (size_t to = 0; to < WORLD_NODES; to++)
            wrong += to != from && cd_replica_test(w->links[from][to].replica, &key) != advertised;
    }
    return wrong;
}

static void weather(uint64_t seed, const char *strategy)
{
    world *w = world_new(seed, strategy);
    const char *name = strategy ? strategy : "mixed";
    w->stormy = w->busy = true;
    run(w, STORM_S);
    w->stormy = false;
    run(w, LULL_S);
    w->busy = false;
    for (unsigned second = 0; second < MAX_QUIET_S && links_out_of_step(w) > 0; second++)
        run(w, 1);
    cr_assert_eq(links_out_of_step(w), 0, "%s, seed %lu: %u links have not converged", name, seed,
                 links_out_of_step(w));

    uint64_t segments = 0;
    for (size_t i = 0; i < WORLD_NODES; i++) {
        cr_expect_eq(wrong_answers(w, i), 0, "%s, seed %lu: node %zu is not known", name, seed, i);
        cr_expect_eq(w->nodes[i].overspent_segments, 0,
                     "%s, seed %lu: node %zu overspent a segment", name, seed, i);
        segments += w->nodes[i].segments;
    }
    const world_counters *t = &w->counters;
    cr_expect_eq(t->overspendings, 0, "%s, seed %lu: a link carried too much", name, seed);
    cr_expect(t->losses && t->cuts && t->restarts && t->clock_jumps && t->recoveries && t->joins &&
                  t->resumptions && t->lost_readers && segments,
              "%s, seed %lu: the storm was too tame", name, seed);
    world_free(w);
}

static uint64_t seed_count(void)
{
    const char *given = getenv("CABDIGEST_SEEDS");
    return given ? strtoull(given, NULL, 10) : DEFAULT_SEEDS;
}

Test(world, each_strategy_converges_within_its_budget)
{
    for (size_t i = 0; cd_publisher_strategy(i); i++)
        for (uint64_t seed = 1; seed <= seed_count(); seed++)
            weather(seed, cd_publisher_strategy(i));
}

Test(world, nodes_may_change_strategy_when_they_restart)
{
    for (uint64_t seed = 1; seed <= seed_count(); seed++)
        weather(~seed, NULL);
}
