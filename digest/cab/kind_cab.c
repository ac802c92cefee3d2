#include "digest/cab/kind_cab.h"

#include <math.h>
#include <stdlib.h>

#include "digest/cab/cab.h"
#include "digest/cab/mesh.h"
#include "digest/cab/price.h"
#include "digest/cab/resize.h"
#include "digest/core/assert.h"

enum { MAX_TIMER_FLIPS = 1 << 20, SAVED_FORMAT = 1 };

/* Prices are estimates, and an update that is encoded but cannot be paid for is wasted work. */
#define ESTIMATE_MARGIN 0.97

typedef struct source {
    const cd_source_inputs *inputs;
    cd_cab_choice choice;
    cd_counting *filter; /* what readers hold, and the changes since */

    /* Readers keep the old filter until the new one is built and paid for. */
    cd_resize next;

    uint64_t waited;          /* requests since an update was last due */
    bool overdue;             /* policing dropped that one */
    uint32_t attempted_flips; /* how many of the pending flips it had */
    bool prepared_next;
    uint64_t since_update;  /* requests */
    uint64_t last_interval; /* between the last two updates */

    /* The controller's measurements in this segment. */
    double attempted_bits;
    uint64_t full_updates;
} source;

static bool is_static(const source *s)
{
    return s->inputs->config.static_size_bits > 0;
}

static bool in_mesh(const source *s)
{
    return s->inputs->readers > 1 && !is_static(s);
}

/* Resizing. */

static bool work(void *self)
{
    source *s = self;
    return cd_resize_work(&s->next, s->inputs->keys);
}

static bool has_shape(const cd_counting *filter, uint32_t size_bits, uint32_t hashes)
{
    return filter && filter->published.size_bits == size_bits && filter->published.hashes == hashes;
}

static uint32_t hashes_for(const source *s, const cd_cab_choice *choice)
{
    if (choice->hashes > 0)
        return choice->hashes;
    const uint32_t hashes = cd_cab_hashes(choice->size_bits, s->inputs->capacity);
    return hashes < CD_BLOOM_MAX_HASHES ? hashes : CD_BLOOM_MAX_HASHES;
}

/* If memory is short the old filter goes on serving, and the next choice tries again. */
static void adopt(source *s, cd_cab_choice choice)
{
    const uint32_t hashes = hashes_for(s, &choice);
    s->choice = choice;
    if (has_shape(s->next.filter, choice.size_bits, hashes))
        return;
    cd_counting_free(s->next.filter);
    s->next = (cd_resize){0};
    if (!has_shape(s->filter, choice.size_bits, hashes))
        s->next.filter = cd_counting_new(choice.size_bits, hashes);
    work(s);
}

/* The controller. */

static cd_cab_params params_of(const source *s)
{
    return (cd_cab_params){.capacity = s->inputs->capacity,
                           .budget_bits = s->inputs->budget.request_bits,
                           .miss_penalty = s->inputs->config.miss_penalty,
                           .framing_bits = cd_cab_full_framing_bits(s->inputs),
                           .packet_bits = s->inputs->budget.packet_bits};
}

static void end_segment(void *self)
{
    source *s = self;
    const cd_tally *segment = &s->inputs->segment;
    const double requests = (double)segment->requests;
    const cd_cab_params params = params_of(s);
    const cd_cab_evidence seen = {
        .full_updates = s->full_updates,
        .false_positives = (double)segment->false_positives / requests,
        .false_negatives = (double)segment->false_negatives / requests,
        .attempted_bits = s->attempted_bits / requests,
    };
    if (in_mesh(s))
        adopt(s, cd_cab_mesh_step(&params, s->inputs->readers, s->choice, &seen));
    else if (s->choice.hashes > 0) /* it has left a mesh, whose evidence does not apply */
        adopt(s, cd_cab_start(&params));
    else if (!is_static(s))
        adopt(s, cd_cab_step(&params, s->choice, &seen));
    s->attempted_bits = 0;
    s->full_updates = 0;
}

static void carry_over(source *s, cd_cab_choice choice, uint32_t old_capacity)
{
    const cd_cab_params params = params_of(s);
    if (in_mesh(s))
        adopt(s, cd_cab_mesh_choice(&params, s->inputs->readers, choice.hashes));
    else if (!is_static(s))
        adopt(s, cd_cab_rescale(&params, choice, old_capacity));
}

static void retune(void *self, uint32_t old_capacity)
{
    source *s = self;
    carry_over(s, s->choice, old_capacity);
}

/*
 * Notes what an update that is due would cost without policing. Flips that an earlier, dropped
 * update already asked for are not counted again.
 */
static void note_attempt(source *s)
{
    const uint32_t flips = s->filter->flips;
    const uint32_t fresh = flips > s->attempted_flips ? flips - s->attempted_flips : 0;
    const bool full = cd_cab_calls_for_full(s->filter, fresh);
    s->attempted_bits += full ? cd_cab_full_price(s->inputs, s->filter)
                              : cd_cab_patch_price(s->inputs, s->filter, fresh);
    s->full_updates += full;
    s->attempted_flips = flips;
}

/* Updates. */

static bool pending(const void *self)
{
    const source *s = self;
    return s->filter->flips > 0 || s->next.built;
}

/* In a mesh the filter is sparse, so a resize need not wait for its full size to accrue. */
static double full_price(const source *s, const cd_counting *filter)
{
    if (in_mesh(s) && filter == s->next.filter)
        return cd_cab_deflated_price(s->inputs, filter);
    return cd_cab_full_price(s->inputs, filter);
}

static bool prepare_full(source *s, const cd_counting *filter, cd_update *update)
{
    if (full_price(s, filter) > update->available_bits)
        return false;
    s->prepared_next = filter == s->next.filter;
    update->full = true;
    update->model_bits = filter->published.size_bits;
    cd_counting_encode_full(filter, &update->body);
    return true;
}

static bool prepare_patch(source *s, cd_update *update)
{
    if (s->filter->flips == 0 ||
        cd_cab_patch_price(s->inputs, s->filter, s->filter->flips) > update->available_bits)
        return false;
    s->prepared_next = false;
    update->model_bits = cd_cab_model_patch_price(s->filter, s->filter->flips);
    cd_counting_encode_patch(s->filter, &update->body);
    return true;
}

static bool prepare_on_request(source *s, cd_update *update)
{
    const bool due = s->waited >= s->choice.interval;
    if (s->next.built && !s->next.attempted) {
        if (!due) /* a resized filter waits its turn, as in the paper, even after a drop */
            return false;
        /* It is charged, but is no evidence for mode 1. */
        s->attempted_bits += full_price(s, s->next.filter);
        s->next.attempted = true;
    } else if (due) {
        note_attempt(s);
    } else if (!s->overdue || s->waited % CD_CAB_MIN_INTERVAL != 0) {
        return false;
    }
    if (due)
        s->waited = 0;
    s->overdue = pending(s); /* until commit() says otherwise */

    bool prepared;
    if (s->next.built)
        prepared = prepare_full(s, s->next.filter, update);
    else if (cd_cab_calls_for_full(s->filter, s->filter->flips))
        prepared = prepare_full(s, s->filter, update);
    else
        prepared = prepare_patch(s, update);
    update->dropped = due && s->overdue && !prepared;
    return prepared;
}

/* A patch or a full digest, whichever is smaller, unless coding the patch would stall lookups. */
static bool prepare_on_timer(source *s, cd_update *update)
{
    if (s->next.built && full_price(s, s->next.filter) <= update->available_bits)
        return prepare_full(s, s->next.filter, update);
    const uint32_t flips = s->filter->flips;
    const bool too_slow = flips > MAX_TIMER_FLIPS && cd_cab_calls_for_full(s->filter, flips);
    if (!too_slow && cd_cab_patch_price(s->inputs, s->filter, flips) < full_price(s, s->filter))
        return prepare_patch(s, update);
    return prepare_full(s, s->filter, update);
}

/* In a mesh, an update goes as soon as the budget covers it, so the interval sets itself. */
static bool prepare_in_mesh(source *s, cd_update *update)
{
    if (s->waited < s->choice.interval)
        return false;
    s->waited = 0;
    note_attempt(s);
    update->available_bits *= ESTIMATE_MARGIN;
    if (s->next.built)
        return prepare_full(s, s->next.filter, update);
    return prepare_on_timer(s, update);
}

static bool prepare(void *self, cd_trigger trigger, cd_update *update)
{
    if (trigger != CD_ON_REQUEST)
        return prepare_on_timer(self, update);
    if (in_mesh(self))
        return prepare_in_mesh(self, update);
    return prepare_on_request(self, update);
}

static void commit(void *self)
{
    source *s = self;
    if (s->prepared_next) {
        CD_ASSERT(s->next.built);
        cd_counting_free(s->filter);
        s->filter = s->next.filter;
        s->next = (cd_resize){0};
    }
    cd_counting_commit(s->filter);
    s->attempted_flips = 0;
    s->last_interval = s->since_update;
    s->since_update = 0;
    s->overdue = pending(s);
}

/* Events. */

static void add(void *self, cd_entry *entry)
{
    source *s = self;
    cd_counting_add(s->filter, &entry->key);
    if (cd_resize_has_passed(&s->next, &entry->key))
        cd_counting_add(s->next.filter, &entry->key);
}

static void remove_entry(void *self, const cd_entry *entry, cd_removal why)
{
    (void)why;
    source *s = self;
    cd_counting_remove(s->filter, &entry->key);
    if (cd_resize_has_passed(&s->next, &entry->key))
        cd_counting_remove(s->next.filter, &entry->key);
}

static void request(void *self, const cd_key *key, cd_entry *held)
{
    (void)key;
    (void)held;
    source *s = self;
    s->waited++;
    s->since_update++;
}

static void prefetch(const void *self, const cd_key *keys, size_t count)
{
    const source *s = self;
    cd_counting_prefetch(s->filter, keys, count);
    if (s->next.built)
        cd_counting_prefetch(s->next.filter, keys, count);
}

/* Life cycle. */

static void destroy(void *self)
{
    source *s = self;
    cd_counting_free(s->filter);
    cd_counting_free(s->next.filter);
    free(s);
}

static void *create(const cd_source_inputs *inputs)
{
    source *s = calloc(1, sizeof *s);
    if (!s)
        return NULL;
    s->inputs = inputs;
    const cd_cab_params params = params_of(s);
    s->choice = cd_cab_start(&params);
    if (is_static(s)) {
        s->choice.size_bits = inputs->config.static_size_bits;
        s->choice.interval = inputs->config.static_interval;
    }
    s->filter = cd_counting_new(s->choice.size_bits, hashes_for(s, &s->choice));
    if (s->filter)
        return s;
    destroy(s);
    return NULL;
}

static const void *published(const void *self)
{
    return &((const source *)self)->filter->published;
}

static cd_tuning tuning(const void *self)
{
    const source *s = self;
    const bool waits_for_budget = in_mesh(s) && s->last_interval > s->choice.interval;
    return (cd_tuning){.size_bits = s->choice.size_bits,
                       .hashes = hashes_for(s, &s->choice),
                       .interval = waits_for_budget ? s->last_interval : s->choice.interval,
                       .mode = s->choice.mode};
}

static double false_positive_rate(const void *self)
{
    return cd_bloom_false_positive_rate(published(self));
}

static void save(const void *self, cd_buf *out)
{
    const source *s = self;
    cd_buf_put_uint(out, SAVED_FORMAT, 1);
    cd_buf_put_uint(out, s->inputs->capacity, 4);
    cd_buf_put_uint(out, s->choice.size_bits, 4);
    cd_buf_put_uint(out, s->choice.mode, 1);
    cd_buf_put_uint(out, (uint64_t)fmin(s->attempted_bits, 0x1p63), 8);
    cd_buf_put_uint(out, s->full_updates, 8);
    if (s->choice.hashes > 0) /* optional, and ignored by releases that do not know it */
        cd_buf_put_uint(out, s->choice.hashes, 1);
}

static bool restore(void *self, cd_span saved)
{
    source *s = self;
    const uint64_t format = cd_span_uint(&saved, 1);
    const uint32_t capacity = (uint32_t)cd_span_uint(&saved, 4);
    const uint32_t size_bits = (uint32_t)cd_span_uint(&saved, 4);
    const uint64_t mode = cd_span_uint(&saved, 1);
    const uint64_t attempted_bits = cd_span_uint(&saved, 8);
    const uint64_t full_updates = cd_span_uint(&saved, 8);
    const uint32_t hashes = saved.len > 0 ? (uint32_t)cd_span_uint(&saved, 1) : 0;
    if (saved.failed || format != SAVED_FORMAT || capacity == 0 || mode > CD_CAB_RETREAT)
        return false;
    s->attempted_bits = (double)attempted_bits;
    s->full_updates = full_updates;
    const cd_cab_choice choice = {
        .size_bits = size_bits, .mode = (cd_cab_mode)mode, .hashes = hashes};
    carry_over(s, choice, capacity);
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
    .work = work,
    .pending = pending,
    .prepare = prepare,
    .commit = commit,
    .published = published,
    .tuning = tuning,
    .false_positive_rate = false_positive_rate,
    .save = save,
    .restore = restore,
};

const cd_kind cd_kind_cab = {
    .strategy = "cab",
    .structure = "Bloom filter",
    .id = 1,
    .source = &source_ops,
    .copy = &cd_bloom_copy_ops,
};
