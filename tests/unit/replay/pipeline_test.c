#include <criterion/criterion.h>
#include <stdint.h>

#include "digest/replay/sim/pipeline.h"

enum { BATCHES = 100, STAGES = 12 };

/* The root numbers its batches. Each other stage copies the number from its parent's slot. */
typedef struct relay {
    const struct relay *parent;
    unsigned slots[PIPELINE_SLOTS];
    unsigned taken;
    unsigned fail_at;
    bool disordered;
    bool exhausted;
} relay;

static bool step(void *self, unsigned slot, cd_error *err)
{
    relay *r = self;
    r->slots[slot] = r->parent ? r->parent->slots[slot] : r->taken;
    r->disordered |= r->slots[slot] != r->taken;
    r->exhausted = ++r->taken == BATCHES;
    return r->taken != r->fail_at || CD_FAIL(err, CD_IO, "planted");
}

/* The stages make a binary tree. */
static bool play(relay relays[STAGES], size_t threads, cd_error *err)
{
    pipeline p = {0};
    pipeline_add(&p, PIPELINE_ROOT, step, &relays[0]);
    for (size_t i = 1; i < STAGES; i++) {
        relays[i].parent = &relays[(i - 1) / 2];
        pipeline_add(&p, (i - 1) / 2, step, &relays[i]);
    }
    const bool ok = pipeline_run(&p, &relays[0].exhausted, threads, err);
    pipeline_free(&p);
    return ok;
}

Test(pipeline, every_stage_takes_every_batch_in_order)
{
    for (size_t threads = 1; threads <= 16; threads *= 4) {
        relay relays[STAGES] = {0};
        cr_assert(play(relays, threads, &(cd_error){0}));
        for (size_t i = 0; i < STAGES; i++)
            cr_assert(relays[i].taken == BATCHES && !relays[i].disordered, "stage %zu", i);
    }
}

Test(pipeline, a_failure_stops_the_root)
{
    cd_error err;
    relay relays[STAGES] = {[7].fail_at = 20};
    cr_assert_not(play(relays, 4, &err));
    cr_assert_str_eq(err.text, "planted");
    cr_assert(relays[0].taken < 20 + PIPELINE_SLOTS);
}
