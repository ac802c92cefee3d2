#include "digest/fp/kind_fp.h"

#include <math.h>
#include <stdlib.h>

#include "digest/fp/copy.h"
#include "digest/fp/sender.h"

enum { SAVED_FORMAT = 1 };

static void destroy(void *source)
{
    cd_fp_sender *s = source;
    cd_fp_collector_free(&s->collector);
    cd_fp_set_free(s->rebuild.set);
    cd_fp_tracker_free(&s->tracker);
    free(s);
}

static void *create(const cd_source_inputs *inputs)
{
    cd_fp_sender *s = calloc(1, sizeof *s);
    if (!s)
        return NULL;
    s->tracker.inputs = inputs;
    s->tracker.set = cd_fp_set_new(1);
    s->tuner.tracker = s->rebuild.tracker = s->collector.tracker = &s->tracker;
    const bool sized = cd_fp_tracker_resize(&s->tracker);
    if (!s->tracker.set || !sized) {
        destroy(s);
        return NULL;
    }
    cd_fp_tuner_choose(&s->tuner);
    return s;
}

static void add(void *source, cd_entry *entry)
{
    cd_fp_sender *s = source;
    cd_fp_rebuild_add(&s->rebuild, &entry->key);
    cd_fp_tracker_add(&s->tracker, entry);
}

static void remove_entry(void *source, const cd_entry *entry, cd_removal why)
{
    cd_fp_sender *s = source;
    s->tuner.period.departures++;
    cd_fp_rebuild_remove(&s->rebuild, &entry->key);
    cd_fp_tracker_remove(&s->tracker, entry, why);
}

static void request(void *source, const cd_key *key, cd_entry *held)
{
    cd_fp_sender *s = source;
    cd_fp_tracker_request(&s->tracker, key, held);
    s->requests_since_timer++;
    s->sweep_bits += s->tuner.sweep_rate;
    s->tuner.period.misses += !held;
    s->tuner.period.requests++;
    if (s->tuner.period.requests >= s->tuner.period_requests)
        cd_fp_tuner_end_period(&s->tuner);
}

static void prefetch(const void *source, const cd_key *keys, size_t count)
{
    cd_fp_tracker_prefetch(&((const cd_fp_sender *)source)->tracker, keys, count);
}

static void retune(void *source, uint32_t old_capacity)
{
    (void)old_capacity;
    cd_fp_sender *s = source;
    cd_fp_tracker_resize(&s->tracker);
    cd_fp_tuner_choose(&s->tuner);
}

static bool work(void *source)
{
    return cd_fp_rebuild_work(&((cd_fp_sender *)source)->rebuild);
}

static bool pending(const void *source)
{
    const cd_fp_tracker *t = &((const cd_fp_sender *)source)->tracker;
    return t->keys_by_width[0] > 0 || t->set->retired > 0 || cd_fp_unqueued_additions(t) > 0;
}

static const void *published(const void *source)
{
    return ((const cd_fp_sender *)source)->tracker.set;
}

static cd_tuning tuning(const void *source)
{
    return cd_fp_tuner_describe(&((const cd_fp_sender *)source)->tuner);
}

/* A fingerprint of w bits matches one key in 2^w. Retired ones are taken to be like the rest. */
static double false_positive_rate(const void *source)
{
    const cd_fp_tracker *t = &((const cd_fp_sender *)source)->tracker;
    if (t->set->count == 0)
        return 0;
    double keys = 0;
    double matches = 0;
    for (int width = 1; width <= CD_FP_MAX_WIDTH; width++) {
        keys += t->keys_by_width[width];
        matches += ldexp(t->keys_by_width[width], -width);
    }
    const double mean_width = (double)t->set->total_width / t->set->count;
    const double matches_each = keys > 0 ? matches / keys : exp2(-mean_width);
    return -expm1(-matches_each * t->set->count);
}

/* The saved state is the tuner's stats, as IEEE doubles. The choice follows from them. */

enum { STATS_VALUES = sizeof(cd_fp_stats) / sizeof(double) };
_Static_assert(STATS_VALUES == 690, "other stats need another SAVED_FORMAT");

static void save(const void *source, cd_buf *out)
{
    uint64_t values[STATS_VALUES];
    memcpy(values, &((const cd_fp_sender *)source)->tuner.stats, sizeof values);
    cd_buf_put_uint(out, SAVED_FORMAT, 1);
    for (size_t i = 0; i < STATS_VALUES; i++)
        cd_buf_put_uint(out, values[i], sizeof values[i]);
}

static bool restore(void *source, cd_span saved)
{
    cd_fp_sender *s = source;
    double values[STATS_VALUES];
    bool valid = cd_span_uint(&saved, 1) == SAVED_FORMAT;
    for (size_t i = 0; i < STATS_VALUES; i++) {
        const uint64_t bits = cd_span_uint(&saved, sizeof bits);
        memcpy(&values[i], &bits, sizeof bits);
        valid &= values[i] >= 0 && values[i] < 1e15;
    }
    if (!valid || saved.failed)
        return false;
    memcpy(&s->tuner.stats, values, sizeof values);
    cd_fp_tuner_choose(&s->tuner);
    return true;
}

static const cd_source_ops source_ops = {
    .create = create,
    .destroy = destroy,
    .add = add,
    .remove = remove_entry,
    .request = request,
    .prefetch = prefetch,
    .retune = retune,
    .work = work,
    .pending = pending,
    .prepare = cd_fp_sender_prepare,
    .commit = cd_fp_sender_commit,
    .published = published,
    .tuning = tuning,
    .false_positive_rate = false_positive_rate,
    .save = save,
    .restore = restore,
};

const cd_kind cd_kind_fp = {
    .strategy = "cab-fp",
    .structure = "set of fingerprints",
    .id = 2,
    .flushes_purges_early = true,
    .source = &source_ops,
    .copy = &cd_fp_copy_ops,
};
