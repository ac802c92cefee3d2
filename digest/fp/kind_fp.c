/* The `cab-fp` strategy: a set of fingerprints, and the events that keep it. */
#include "digest/fp/kind_fp.h"

#include <stdlib.h>

#include "digest/fp/source.h"

enum { SAVED_FORMAT = 1 };

/* Terms. */

static void end_segment(void *source)
{
    (void)source; /* decisions come far more often */
}

/* If memory is short, the old room serves. */
static bool make_room(cd_fp_source *s)
{
    const uint32_t capacity = s->inputs->capacity;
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
    cd_fp_decide(source);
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
    for (size_t i = 0; i < count; i++) {
        const cd_entry *entry = cd_keyset_find(s->inputs->keys, &keys[i]);
        if (entry) {
            const cd_change *change = cd_backlog_at(&s->additions, cd_fp_tag_of(s, entry).number);
            __builtin_prefetch(&change->key);
            __builtin_prefetch(&change->state);
        }
    }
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
    s->requests_since_timer++;
    s->sweep_bits += s->sweep_rate;
    if (++s->period.requests >= s->period_requests)
        cd_fp_end_period(s);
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

static void *create(const cd_source_inputs *inputs)
{
    cd_fp_source *s = calloc(1, sizeof *s);
    if (!s)
        return NULL;
    s->inputs = inputs;
    s->set = cd_fp_set_new(1);
    if (!s->set || !make_room(s)) {
        destroy(s);
        return NULL;
    }
    cd_fp_decide(s);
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
    cd_fp_decide(s);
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
    .prepare = cd_fp_draft,
    .commit = cd_fp_commit,
    .published = published,
    .tuning = cd_fp_tuning,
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
