#include "digest/fp/sender.h"

#include <math.h>

#include "digest/core/wire.h"

enum {
    QUIET_REQUESTS = 10,    /* a node with fewer between two timers is quiet */
    MIN_TIMER_FPR_BITS = 6, /* the timer goes down to this rather than wait */
    PARTIAL_PATCH_S = 4,    /* with this much of the idle rate accrued, part of a backlog may go */
    MIN_SWEEP_BITS = 2048,
    MAX_AT_ONCE = 1 << 16,    /* changes of each sort in a patch, so that no call takes long */
    MAX_KEYS_SWEPT = 1 << 20, /* likewise, in one whole sweep */
    ROUNDING_BITS = 3,        /* the most that a width may give up to save a byte */
};

/* What a patch should hold. */
typedef struct plan {
    uint32_t additions;
    uint32_t removals;
    cd_fp_scope scope;
    double width;
    double min_width; /* if the budget does not cover `width` */
} plan;

/* Sizing. */

static double wire_bits(const cd_fp_sender *s, size_t bytes)
{
    const double body_bits = 8.0 * (double)bytes;
    return body_bits + cd_fp_framing_bits(body_bits, cd_fp_wire(&s->tracker));
}

/* The width is kept wide enough for the set's buckets, and narrow enough to be rounded up. */
static size_t bytes_for(const cd_fp_sender *s, double width)
{
    const uint32_t count = s->collector.patch.additions.count;
    const double least = cd_bit_length(s->tracker.set->count + count) + 1;
    const double most = CD_FP_MAX_SENT_WIDTH - (count > 0 ? 8.0 / count : 0);
    const double wanted = width > least ? width : least;
    return cd_fp_patch_bytes(&s->collector.patch, wanted < most ? wanted : most);
}

/* The controller's cost of the patch at this length: its bits, and its false positives. */
static double cost_of(const cd_fp_sender *s, size_t bytes)
{
    const cd_fp_patch *patch = &s->collector.patch;
    const cd_fp_choice *choice = &s->tuner.choice;
    const double collisions = patch->additions.count * exp2(-cd_fp_patch_width(patch, bytes));
    return choice->price * wire_bits(s, bytes) + choice->lifetime_misses * collisions;
}

/* A slightly narrower width may cost less, if it saves a byte or fits the short frame. */
static size_t best_bytes(const cd_fp_sender *s, const plan *p, double available_bits)
{
    size_t best = bytes_for(s, p->width);
    const size_t least = bytes_for(s, fmin(p->min_width, p->width - 1));
    const size_t shorter[] = {best - 1, CD_WIRE_SHORT_PATCH_BYTES};
    const size_t shortest =
        bytes_for(s, fmax(p->width - ROUNDING_BITS, s->tracker.narrow_width + 1));
    for (size_t i = 0; i < 2; i++)
        if (shorter[i] < best && shorter[i] >= shortest && shorter[i] + 8 > best &&
            cost_of(s, shorter[i]) < cost_of(s, best))
            best = shorter[i];
    if (best > least && wire_bits(s, best) > available_bits)
        best = (size_t)fmax(fmin(available_bits / 8, (double)best), (double)least);
    while (best > least && wire_bits(s, best) > available_bits)
        best--;
    return best;
}

/* Encodes the plan. If it may go `in_part`, it is cut by an eighth until the budget covers it. */
static bool encode_plan(cd_fp_sender *s, plan p, bool in_part, cd_update *update)
{
    cd_fp_patch *patch = &s->collector.patch;
    const double available = update->available_bits;
    if (!isinf(available)) {
        p.additions = p.additions < MAX_AT_ONCE ? p.additions : MAX_AT_ONCE;
        p.removals = p.removals < MAX_AT_ONCE ? p.removals : MAX_AT_ONCE;
    }
    for (; p.additions + p.removals > 0;
         p.additions -= (p.additions + 7) / 8, p.removals -= (p.removals + 7) / 8) {
        if (cd_fp_estimate_bits(&s->tuner, p.additions, p.removals, p.min_width) > available) {
            if (in_part)
                continue;
            return false;
        }
        if (!cd_fp_collect(&s->collector, p.scope, p.additions, p.removals))
            return false;
        cd_fp_patch_lay_out(patch, s->tracker.set);
        const size_t bytes = best_bytes(s, &p, available);
        if (wire_bits(s, bytes) <= available) {
            cd_fp_patch_fit(patch, bytes);
            cd_fp_patch_encode(patch, s->tracker.set, &update->body);
            update->model_bits = 8.0 * (double)bytes;
            return true;
        }
    }
    return false;
}

static plan backlog_plan(const cd_fp_tracker *t, double width, double min_width)
{
    return (plan){cd_backlog_queued(&t->additions), cd_backlog_queued(&t->removals), CD_FP_BACKLOGS,
                  width, min_width};
}

static plan sweep_plan(const cd_fp_tracker *t, cd_fp_scope scope, double width, double min_width)
{
    const bool all = scope == CD_FP_SWEEP_ALL;
    const double wide_enough = t->narrow_width + 1;
    return (plan){cd_fp_unqueued_additions(t) + (all ? cd_backlog_queued(&t->additions) : 0),
                  all ? t->set->retired : cd_fp_unqueued_removals(t), scope,
                  fmax(width, wide_enough + 1), fmax(min_width, wide_enough)};
}

/* Triggers. */

/*
 * A patch normally waits until the token bucket covers all of it. It may cost more than the bucket
 * can hold, so once the bucket is half full it is split instead.
 */
static bool tokens_half_full(const cd_fp_sender *s, const cd_update *update)
{
    const cd_budget *budget = &s->tracker.inputs->budget;
    const double segment_bits = budget->request_bits * (double)budget->segment_requests;
    return update->available_bits >= fmin(budget->burst_bits, segment_bits) / 2;
}

/* The changes to be flushed early. If they cost too much, the removals alone: they may be purges.
 */
static bool prepare_flush(cd_fp_sender *s, cd_update *update)
{
    const double width = s->tuner.choice.width;
    plan p = {s->tracker.additions.flushing, s->tracker.removals.flushing, CD_FP_BACKLOGS, width,
              width};
    if (encode_plan(s, p, tokens_half_full(s, update), update))
        return true;
    if (p.additions == 0)
        return false;
    p.additions = 0;
    return encode_plan(s, p, false, update);
}

/* The sweep waits until it has accrued enough bits to be worth a visit to one shard of the keys. */
static bool prepare_sweep(cd_fp_sender *s, cd_update *update)
{
    const double available = update->available_bits;
    const double width = s->tuner.choice.width;
    const double worth_bits = MIN_SWEEP_BITS + cd_fp_objects(&s->tracker) / CD_SHARDS * 4;
    if (s->sweep_bits < worth_bits || (available < worth_bits && !tokens_half_full(s, update)))
        return false;
    update->available_bits = fmin(available, s->sweep_bits);
    s->sweep_bits = 0;
    return encode_plan(s, sweep_plan(&s->tracker, CD_FP_SWEEP_SLICE, width, width), true, update);
}

static bool prepare_on_request(cd_fp_sender *s, cd_update *update)
{
    const cd_backlog *additions = &s->tracker.additions;
    const cd_backlog *removals = &s->tracker.removals;
    const bool flush_due = additions->flush_due || removals->flush_due;
    /* Removals wait up to a quarter of a batch to share another patch, which saves a frame. */
    const bool removing =
        removals->due && (additions->due || flush_due ||
                          removals->next - removals->due_since >= removals->batch_size / 4);
    if (additions->due || removing) {
        const plan p = {additions->due ? cd_backlog_queued(additions) : additions->flushing,
                        removing ? cd_backlog_queued(removals) : removals->flushing, CD_FP_BACKLOGS,
                        s->tuner.choice.width, s->tuner.choice.width - 0.5};
        if (encode_plan(s, p, tokens_half_full(s, update), update))
            return true;
        update->dropped = !s->drop_counted;
        s->drop_counted = true;
    }
    if (additions->flush_due || removals->flush_due)
        if (prepare_flush(s, update))
            return true;
    if (s->tuner.sweep_rate > 0)
        return prepare_sweep(s, update);
    return false;
}

static double width_with(const cd_fp_sender *s, unsigned fpr_bits)
{
    return log2(cd_fp_objects(&s->tracker)) + fpr_bits;
}

/* All that is pending, for an update that is not charged to the budget. */
static bool prepare_unlimited(cd_fp_sender *s, cd_update *update)
{
    const cd_fp_tracker *t = &s->tracker;
    if (cd_fp_rebuild_now(&s->rebuild))
        return cd_fp_rebuild_encode(&s->rebuild, update);
    const double width = fmax(width_with(s, CD_FP_DEFAULT_FPR_BITS), s->tuner.choice.width);
    const plan p = cd_fp_unqueued(t) > 0 ? sweep_plan(t, CD_FP_SWEEP_ALL, width, width)
                                         : backlog_plan(t, width, width);
    if (p.additions > CD_FP_MAX_CHANGES || p.removals > CD_FP_MAX_CHANGES)
        return false;
    return encode_plan(s, p, false, update);
}

static bool prepare_on_timer(cd_fp_sender *s, cd_update *update)
{
    const cd_fp_tracker *t = &s->tracker;
    const bool quiet = s->requests_since_timer < QUIET_REQUESTS;
    s->requests_since_timer = 0;
    if (cd_fp_rebuild_encode(&s->rebuild, update))
        return true;
    const double width = fmax(width_with(s, CD_FP_DEFAULT_FPR_BITS), s->tuner.choice.width);
    const double least = fmax(width_with(s, MIN_TIMER_FPR_BITS), quiet ? 0 : s->tuner.choice.width);
    if (quiet && cd_fp_unqueued(t) > 0 && cd_keyset_count(t->inputs->keys) <= MAX_KEYS_SWEPT)
        if (encode_plan(s, sweep_plan(t, CD_FP_SWEEP_ALL, width, least), false, update))
            return true;
    const double part_bits = PARTIAL_PATCH_S * t->inputs->budget.idle_bits_per_s;
    const bool in_part = tokens_half_full(s, update) || update->available_bits >= part_bits;
    const plan queued = backlog_plan(t, width, least);
    if (queued.additions + queued.removals == 0)
        return encode_plan(s, sweep_plan(t, CD_FP_SWEEP_SLICE, width, least), in_part, update);
    if (encode_plan(s, queued, in_part, update))
        return true;
    return prepare_flush(s, update);
}

bool cd_fp_sender_prepare(void *sender, cd_trigger trigger, cd_update *update)
{
    cd_fp_sender *s = sender;
    bool prepared = false;
    if (trigger == CD_ON_REQUEST)
        prepared = prepare_on_request(s, update);
    else if (trigger == CD_ON_TIMER && isinf(update->available_bits))
        prepared = prepare_unlimited(s, update);
    else if (trigger == CD_ON_TIMER)
        prepared = prepare_on_timer(s, update);
    else if (s->tracker.removals.flush_due)
        prepared = prepare_flush(s, update);
    s->prepared_full = update->full;
    return prepared;
}

/*
 * If memory runs out here, readers get a patch that we could not apply. Their next check fails, and
 * the full digest that they then fetch still agrees with the tags.
 */
void cd_fp_sender_commit(void *sender)
{
    cd_fp_sender *s = sender;
    if (s->prepared_full) {
        cd_fp_rebuild_commit(&s->rebuild);
    } else if (cd_fp_collector_commit(&s->collector)) {
        s->tuner.period.sent += s->collector.patch.additions.count;
        s->tuner.period.removed += s->collector.patch.removals.count;
        s->tuner.period.place_bits += (double)s->collector.patch.place_bits;
    }
    cd_fp_collector_clear(&s->collector);
    s->drop_counted &= s->tracker.additions.due || s->tracker.removals.due;
}
