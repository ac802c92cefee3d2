/* The `cab-fp` strategy: a set of fingerprints, and the events and decisions that keep it. */
#include <math.h>
#include <stdlib.h>

#include "digest/cab.h"
#include "digest/fp/source.h"

enum {
    OUTGROWN_BITS = 5,  /* a fingerprint this much too narrow costs more than sending it again */
    AMPLE_RARITY = 12,  /* but none that is near this is worth the trouble */
    MIN_HORIZON = 2048, /* requests */
    SAVED_FORMAT = 1,
};

/* Decisions. */

/*
 * The bits to spend on each request. Two things bound it: the purse, which should keep a reserve
 * for bursts, and the segment's allowance. What is over or short is made up over a horizon.
 */
static double target_bits(const cd_fp_source *s)
{
    const cd_budget *budget = &s->setting->budget;
    const double rate = budget->request_bits;
    const double done = (double)s->setting->segment.requests;
    const double whole = (double)budget->segment_requests;
    const double horizon = fmax(s->setting->capacity, MIN_HORIZON);
    const double owed =
        cd_fp_estimate_bits(s, s->additions.waiting, s->removals.waiting, s->choice.width);
    const double reserve = fmin(rate * horizon / 4, budget->savings_bits / 2);
    const double by_purse = (budget->earned_bits - owed - reserve) / horizon;
    const double by_segment = (rate * done - budget->segment_spent_bits - owed) /
                              fmin(fmax(whole - done, 0) + horizon / 4, horizon);
    return rate + (budget->lend ? by_segment : fmin(by_purse, by_segment));
}

static bool is_starved(const cd_fp_source *s)
{
    return s->choice.additions.lean.batch == CD_HOLD_BACK;
}

/* Held-back objects are not worth sweeping up while there is too little for the new ones. */
static double sweep_share(const cd_fp_source *s)
{
    const double objects = cd_fp_objects(s);
    const uint32_t unsent = s->keys_by_width[0] - s->additions.waiting - s->additions.hastened;
    const double strays =
        cd_fp_stray_additions(s) - (is_starved(s) ? unsent : 0) + cd_fp_stray_removals(s);
    return strays > 0 ? fmin(1.0 / 64 + strays / objects, 0.5) : 0;
}

static void decide(cd_fp_source *s)
{
    const double objects = cd_fp_objects(s);
    const double target = target_bits(s);
    const double for_sweep = sweep_share(s) * s->setting->budget.request_bits;
    const cd_fp_terms terms = {
        .target_bits = target - for_sweep,
        .miss_penalty = s->setting->config.miss_penalty,
        .framed = cd_fp_framed(s),
        .objects = objects,
        .published = s->set->count,
        .buckets = s->set->buckets,
        .addition_batches = s->additions.batches,
        .removal_batches = s->removals.batches,
    };
    s->choice = cd_fp_choose(&s->known, &terms);
    if (s->known.requests <= 0)
        s->choice.width = log2(objects) + CD_FP_FREE_RARITY;
    s->sweep_rate = for_sweep > 0 ? fmax(for_sweep, target - s->choice.bits) : 0;
    cd_backlog_set_pacing(&s->additions, &s->choice.additions);
    cd_backlog_set_pacing(&s->removals, &(cd_pacing){s->choice.removals, s->choice.removals, 0});
    s->narrow_width =
        (unsigned)fmax(fmin(s->choice.width, log2(objects) + AMPLE_RARITY) - OUTGROWN_BITS, 0);
    s->period_requests = cd_fp_period(&s->known, objects);
}

static void end_period(cd_fp_source *s)
{
    s->period.additions = s->additions.shadows;
    s->period.removals = s->removals.shadows;
    cd_fp_learn(&s->known, &s->period, cd_fp_objects(s));
    s->period = (cd_fp_evidence){0};
    s->additions.shadows = s->removals.shadows = (cd_shadows){0};
    decide(s);
}

static void end_segment(void *source)
{
    (void)source; /* decisions come far more often */
}

/* If memory is short, the old room serves. */
static bool make_room(cd_fp_source *s)
{
    const uint32_t capacity = s->setting->capacity;
    const uint32_t removals = capacity < CD_MAX_BACKLOG / 2 ? capacity : CD_MAX_BACKLOG / 2;
    if (!cd_backlog_resize(&s->additions, 2 * (uint64_t)capacity, capacity / 2) ||
        !cd_backlog_resize(&s->removals, removals, capacity / 2))
        return false;
    const uint32_t room = 2 * s->removals.room;
    if (room == s->evicted_room)
        return true;
    uint32_t *evicted = calloc(room, sizeof *evicted);
    if (!evicted)
        return false;
    free(s->evicted);
    s->evicted = evicted;
    s->evicted_room = room;
    return true;
}

static void retune(void *source, uint32_t old_capacity)
{
    (void)old_capacity;
    make_room(source);
    decide(source);
}

/* Events. */

/*
 * Finds a key among the removals. A cell holds the number of the latest that hashed to it, under a
 * few more bits of the hash, which spare most misses a look at the backlog.
 */
static uint32_t *evicted_cell(const cd_fp_source *s, const cd_key *key)
{
    return &s->evicted[cd_key_half(key, 1) & (s->evicted_room - 1)];
}

static uint32_t evicted_check(const cd_key *key)
{
    return (uint32_t)cd_key_half(key, 1) & ~(uint32_t)CD_NUMBER_MASK;
}

static bool find_removal(const cd_fp_source *s, const cd_key *key, uint64_t *number)
{
    const uint32_t low_bits = *evicted_cell(s, key) ^ evicted_check(key);
    return low_bits <= CD_NUMBER_MASK && cd_backlog_find(&s->removals, key, low_bits, number);
}

static void prefetch(const void *source, const cd_key *keys, size_t count)
{
    const cd_fp_source *s = source;
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(evicted_cell(s, &keys[i]));
    cd_fp_set_prefetch(s->set, keys, count);
}

static void add(void *source, cd_entry *entry)
{
    cd_fp_source *s = source;
    const cd_key *key = &entry->key;
    cd_fp_rebuild_add(s, key);

    /* If readers never heard that it left, they need not hear that it is back. */
    unsigned width = 0;
    uint64_t number;
    if (find_removal(s, key, &number)) {
        width = cd_fp_set_revive(s->set, cd_key_half(key, 0));
        cd_backlog_undo(&s->removals, number);
    }
    number = cd_backlog_push(&s->additions, key);
    if (width > 0)
        cd_backlog_settle(&s->additions, number);
    s->keys_by_width[width]++;
    cd_fp_set_tag(entry, (cd_fp_tag){number & CD_NUMBER_MASK, width & 63, 0, s->era & 1});
}

static void remove_entry(void *source, const cd_entry *entry, cd_removal why)
{
    cd_fp_source *s = source;
    const cd_key *key = &entry->key;
    const cd_fp_tag tag = cd_fp_tag_of(s, entry);
    cd_fp_rebuild_remove(s, key);
    s->period.departures++;
    s->keys_by_width[tag.width]--;
    uint64_t number;
    if (cd_backlog_find(&s->additions, key, tag.number, &number))
        cd_backlog_undo(&s->additions, number);
    if (tag.width == 0 || !cd_fp_set_retire(s->set, cd_fp_of(cd_key_half(key, 0), tag.width)))
        return;
    number = (why == CD_EVICTED ? cd_backlog_push : cd_backlog_push_urgent)(&s->removals, key);
    *evicted_cell(s, key) = evicted_check(key) | (number & CD_NUMBER_MASK);
}

void cd_fp_note_sent(cd_fp_source *s, cd_entry *entry, unsigned width)
{
    cd_fp_tag tag = cd_fp_tag_of(s, entry);
    uint64_t number;
    if (tag.width > 0) /* it was too narrow; the sweep will find the old one */
        cd_fp_set_retire(s->set, cd_fp_of(cd_key_half(&entry->key, 0), tag.width));
    else if (cd_backlog_find(&s->additions, &entry->key, tag.number, &number))
        cd_backlog_settle(&s->additions, number);
    s->keys_by_width[tag.width]--;
    s->keys_by_width[width]++;
    tag.width = width & 63;
    cd_fp_set_tag(entry, tag);
}

static void note_hit(cd_fp_source *s, cd_entry *entry)
{
    cd_fp_tag tag = cd_fp_tag_of(s, entry);
    uint64_t number;
    if (cd_backlog_find(&s->additions, &entry->key, tag.number, &number)) {
        cd_backlog_need(&s->additions, number);
    } else {
        cd_backlog_need_forgotten(&s->additions, !tag.needed);
        if (tag.width == 0)
            tag.number = cd_backlog_push_needed(&s->additions, &entry->key) & CD_NUMBER_MASK;
    }
    tag.needed = 1;
    cd_fp_set_tag(entry, tag);
}

static void request(void *source, const cd_key *key, cd_entry *held)
{
    cd_fp_source *s = source;
    uint64_t number;
    if (held)
        note_hit(s, held);
    else if (find_removal(s, key, &number))
        cd_backlog_need(&s->removals, number);
    s->period.misses += !held;
    s->requests_since_update++;
    s->sweep_bits += s->sweep_rate;
    if (++s->period.requests >= s->period_requests)
        end_period(s);
}

/* Life cycle. */

static void destroy(void *source)
{
    cd_fp_source *s = source;
    cd_fp_set_free(s->set);
    cd_fp_set_free(s->next);
    cd_backlog_free(&s->additions);
    cd_backlog_free(&s->removals);
    cd_fp_patch_free(&s->patch);
    cd_list_free(&s->added_keys);
    cd_list_free(&s->removal_numbers);
    cd_list_free(&s->scratch);
    free(s->evicted);
    free(s);
}

static void *create(const cd_setting *setting)
{
    cd_fp_source *s = calloc(1, sizeof *s);
    if (!s)
        return NULL;
    s->setting = setting;
    s->set = cd_fp_set_new(1);
    if (!s->set || !make_room(s)) {
        destroy(s);
        return NULL;
    }
    decide(s);
    return s;
}

static bool pending(const void *source)
{
    const cd_fp_source *s = source;
    return s->keys_by_width[0] > 0 || s->set->retired > 0 || cd_fp_stray_additions(s) > 0;
}

static const void *published(const void *source)
{
    return ((const cd_fp_source *)source)->set;
}

static double patches_at(const cd_fp_source *s, cd_pace pace)
{
    const cd_shadows *seen = &s->known.additions;
    const double regrets = pace.reach > 0 ? seen->regrets[pace.reach][pace.batch] : 0;
    return regrets / cd_batch_sizes[pace.gather] +
           (pace.batch == CD_HOLD_BACK ? 0 : seen->changes / cd_batch_sizes[pace.batch]);
}

static cd_tuning tuning(const void *source)
{
    const cd_fp_source *s = source;
    const cd_pacing *pacing = &s->choice.additions;
    const double patches = pacing->ample_share * patches_at(s, pacing->ample) +
                           (1 - pacing->ample_share) * patches_at(s, pacing->lean);
    return (cd_tuning){
        .size_bits = cd_fp_copy_ops.shape(s->set).size_bits,
        .interval = (uint64_t)fmax(round(s->known.requests / fmax(patches, 1)), 1),
        .mode = is_starved(s) ? CD_CAB_RETREAT : CD_CAB_DELTA,
        .fingerprint_bits = s->choice.width,
    };
}

/* The state is the evidence, as IEEE doubles; the choice follows from it. */

enum { EVIDENCE_VALUES = sizeof(cd_fp_evidence) / sizeof(double) };
_Static_assert(EVIDENCE_VALUES == 690, "other evidence needs another SAVED_FORMAT");

static void save(const void *source, cd_buf *out)
{
    uint64_t values[EVIDENCE_VALUES];
    memcpy(values, &((const cd_fp_source *)source)->known, sizeof values);
    cd_buf_put_uint(out, SAVED_FORMAT, 1);
    for (size_t i = 0; i < EVIDENCE_VALUES; i++)
        cd_buf_put_uint(out, values[i], sizeof values[i]);
}

static bool restore(void *source, cd_span saved)
{
    cd_fp_source *s = source;
    double values[EVIDENCE_VALUES];
    bool sound = cd_span_uint(&saved, 1) == SAVED_FORMAT;
    for (size_t i = 0; i < EVIDENCE_VALUES; i++) {
        const uint64_t bits = cd_span_uint(&saved, sizeof bits);
        memcpy(&values[i], &bits, sizeof bits);
        sound &= values[i] >= 0 && values[i] < 1e15;
    }
    if (!sound || saved.failed)
        return false;
    memcpy(&s->known, values, sizeof values);
    decide(s);
    return true;
}

static const cd_source_ops source_ops = {
    .create = create,
    .destroy = destroy,
    .add = add,
    .remove = remove_entry,
    .request = request,
    .prefetch = prefetch,
    .end_segment = end_segment,
    .retune = retune,
    .work = cd_fp_rebuild_work,
    .pending = pending,
    .draft = cd_fp_draft,
    .commit = cd_fp_commit,
    .published = published,
    .tuning = tuning,
    .save = save,
    .restore = restore,
};

const cd_kind cd_kind_fp = {
    .strategy = "cab-fp",
    .structure = "set of fingerprints",
    .id = 2,
    .hastens_purges = true,
    .source = &source_ops,
    .copy = &cd_fp_copy_ops,
};
