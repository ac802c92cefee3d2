/* What goes into the next patch, and how wide. */
#include <math.h>

#include "digest/core/wire.h"
#include "digest/fp/source.h"

enum {
    QUIET_REQUESTS = 10,
    HURRIED_RARITY = 6, /* a quiet node goes down to this rather than wait */
    INSTALMENT_S = 4,   /* of the idle rate, for a backlog that is too dear to go at once */
    MIN_SWEEP_BITS = 2048,
    MOST_AT_ONCE = 1 << 16,    /* changes of each sort in a patch, so that no call takes long */
    MOST_KEYS_SWEPT = 1 << 20, /* likewise, in one thorough sweep */
    ROUNDING_BITS = 3,         /* the most that a width may give up to save a byte */
};

typedef enum origin {
    BACKLOGS,
    NEXT_STRAYS, /* what a slice of the sweep finds */
    EVERYWHERE,  /* a whole sweep, which finds the backlogs' changes too */
} origin;

/* What a patch should hold. */
typedef struct plan {
    uint32_t additions;
    uint32_t removals;
    origin from;
    double width;
    double least_width; /* if the purse is short */
} plan;

static double smaller(double a, double b)
{
    return a < b ? a : b;
}

static uint32_t at_once(uint32_t changes)
{
    return changes < MOST_AT_ONCE ? changes : MOST_AT_ONCE;
}

double cd_fp_estimate_bits(const cd_fp_source *s, uint32_t additions, uint32_t removals,
                           double width)
{
    const double bits = cd_fp_additions_bits(additions, width) +
                        cd_fp_removals_bits(&s->known, removals, s->set->buckets);
    return bits + cd_fp_framing_bits(bits, cd_fp_framed(s));
}

/* Gathering. */

void cd_fp_draft_addition(cd_fp_source *s, const cd_key *key)
{
    const uint64_t high = cd_key_half(key, 0) >> CD_FP_INDEX_BITS << CD_FP_INDEX_BITS;
    uint64_t halves[2];
    memcpy(halves, key->bytes, sizeof halves);
    cd_list_put(&s->patch.additions, high | s->added_keys.count / 2);
    cd_list_put(&s->added_keys, halves[0]);
    cd_list_put(&s->added_keys, halves[1]);
}

static void draft_removal(cd_fp_source *s, const cd_key *key)
{
    const uint64_t key_bits = cd_key_half(key, 0);
    const uint32_t id = cd_fp_bucket_id(s->set, key_bits);
    const cd_fp_bucket *bucket = cd_fp_bucket_at(s->set, id);
    const uint32_t tail = cd_fp_tail(id, key_bits);
    for (uint32_t place = 0;
         (place = cd_fp_bucket_next_retired(bucket, tail, place)) < bucket->count; place++)
        cd_list_put(&s->patch.removals, cd_fp_removal(id, place));
}

static void clear_draft(cd_fp_source *s)
{
    cd_fp_patch_clear(&s->patch);
    cd_list_clear(&s->added_keys);
    cd_list_clear(&s->removal_numbers);
    cd_list_clear(&s->scratch);
}

static void settle_removals(cd_fp_source *s)
{
    for (uint32_t i = 0; i < s->removal_numbers.count; i++)
        cd_backlog_settle(&s->removals, s->removal_numbers.at[i]);
}

/* False if there is nothing to send, or no memory. */
static bool gather(cd_fp_source *s, const plan *p)
{
    clear_draft(s);
    if (p->from != BACKLOGS) {
        cd_fp_sweep_additions(s, p->additions, p->from == EVERYWHERE);
        cd_fp_sweep_removals(s, p->removals, p->from == EVERYWHERE);
    } else {
        cd_backlog_list(&s->additions, p->additions, &s->scratch);
        for (uint32_t i = 0; i < s->scratch.count; i++)
            cd_fp_draft_addition(s, &cd_backlog_at(&s->additions, s->scratch.at[i])->key);
        cd_backlog_list(&s->removals, p->removals, &s->removal_numbers);
        for (uint32_t i = 0; i < s->removal_numbers.count; i++)
            draft_removal(s, &cd_backlog_at(&s->removals, s->removal_numbers.at[i])->key);
    }
    if (s->patch.additions.failed || s->patch.removals.failed || s->added_keys.failed)
        return false;
    if (s->patch.removals.count == 0)
        settle_removals(s); /* the sweep was there first */
    return s->patch.additions.count + s->patch.removals.count > 0;
}

/* Sizing. */

static double wire_bits(const cd_fp_source *s, size_t bytes)
{
    return 8.0 * (double)(bytes + (cd_fp_framed(s) ? cd_wire_patch_framing_bytes(bytes) : 0));
}

/* Wide enough for the set's buckets, and narrow enough to leave room for rounding up. */
static size_t bytes_for(const cd_fp_source *s, double width)
{
    const double least = cd_bit_length(s->set->count + s->patch.additions.count) + 1;
    const uint32_t count = s->patch.additions.count;
    const double most = CD_FP_MAX_SENT_WIDTH - (count > 0 ? 8.0 / count : 0);
    return cd_fp_patch_bytes(&s->patch, smaller(width > least ? width : least, most));
}

static double cost_of(const cd_fp_source *s, size_t bytes)
{
    const double collisions = s->patch.additions.count * exp2(-cd_fp_patch_width(&s->patch, bytes));
    return s->choice.price * wire_bits(s, bytes) + s->choice.exposure * collisions;
}

/* Bytes are whole and a long frame is dear, so a little less than the width may be the best buy. */
static size_t best_bytes(const cd_fp_source *s, const plan *p, double available_bits)
{
    size_t best = bytes_for(s, p->width);
    const size_t least = bytes_for(s, smaller(p->least_width, p->width - 1));
    const size_t shorter[] = {best - 1, CD_WIRE_SHORT_PATCH_BYTES};
    const size_t shortest = bytes_for(s, fmax(p->width - ROUNDING_BITS, s->narrow_width + 1));
    for (size_t i = 0; i < 2; i++)
        if (shorter[i] < best && shorter[i] >= shortest && shorter[i] + 8 > best &&
            cost_of(s, shorter[i]) < cost_of(s, best))
            best = shorter[i];
    if (best > least && wire_bits(s, best) > available_bits)
        best = (size_t)fmax(smaller(available_bits / 8, (double)best), (double)least);
    while (best > least && wire_bits(s, best) > available_bits)
        best--;
    return best;
}

/* Drafts the plan, or as much of it as can be paid for if it may go `in_part`. */
static bool compose(cd_fp_source *s, plan p, bool in_part, cd_update *draft)
{
    const double available = draft->available_bits;
    if (!isinf(available)) {
        p.additions = at_once(p.additions);
        p.removals = at_once(p.removals);
    }
    for (; p.additions + p.removals > 0;
         p.additions -= (p.additions + 7) / 8, p.removals -= (p.removals + 7) / 8) {
        if (cd_fp_estimate_bits(s, p.additions, p.removals, p.least_width) > available) {
            if (in_part)
                continue;
            return false;
        }
        if (!gather(s, &p))
            return false;
        cd_fp_patch_lay_out(&s->patch, s->set);
        const size_t bytes = best_bytes(s, &p, available);
        if (wire_bits(s, bytes) <= available) {
            cd_fp_patch_fit(&s->patch, bytes);
            cd_fp_patch_encode(&s->patch, s->set, &draft->body);
            draft->model_bits = 8.0 * (double)bytes;
            return true;
        }
    }
    return false;
}

static plan sweep_plan(const cd_fp_source *s, origin from, double width, double least_width)
{
    const double outgrown = s->narrow_width + 1;
    return (plan){cd_fp_stray_additions(s) +
                      (from == EVERYWHERE ? cd_backlog_queued(&s->additions) : 0),
                  from == EVERYWHERE ? s->set->retired : cd_fp_stray_removals(s), from,
                  fmax(width, outgrown + 1), fmax(least_width, outgrown)};
}

static bool has_strays(const cd_fp_source *s)
{
    return cd_fp_stray_additions(s) > 0 || cd_fp_stray_removals(s) > 0;
}

/* Occasions. */

/* As a rule a patch waits until all of it can be paid for, but none may need more than is saved. */
static bool is_rich(const cd_fp_source *s, const cd_update *draft)
{
    const cd_budget *budget = &s->inputs->budget;
    const double segment_bits = budget->request_bits * (double)budget->segment_requests;
    return draft->available_bits >= smaller(budget->burst_bits, segment_bits) / 2;
}

/* Failing all, the removals alone: they may be purges. */
static bool draft_hastened(cd_fp_source *s, cd_update *draft)
{
    const double width = s->choice.width;
    plan p = {s->additions.hastened, s->removals.hastened, BACKLOGS, width, width};
    if (compose(s, p, is_rich(s, draft), draft))
        return true;
    p.additions = 0;
    return s->additions.hastened > 0 && compose(s, p, false, draft);
}

/* Removals wait a little for a patch that is leaving anyway, which saves a frame. */
static bool removals_go(const cd_fp_source *s)
{
    const cd_backlog *log = &s->removals;
    return log->due && (s->additions.due || s->additions.hurry || log->hurry ||
                        log->next - log->due_since >= log->batch_size / 4);
}

/* It waits until it has saved enough to be worth a visit to one shard of the keys. */
static bool draft_sweep(cd_fp_source *s, cd_update *draft)
{
    const double available = draft->available_bits;
    const double worth_bits = MIN_SWEEP_BITS + cd_fp_objects(s) / CD_SHARDS * 4;
    if (s->sweep_bits < worth_bits || (available < worth_bits && !is_rich(s, draft)))
        return false;
    draft->available_bits = smaller(available, s->sweep_bits);
    s->sweep_bits = 0;
    return compose(s, sweep_plan(s, NEXT_STRAYS, s->choice.width, s->choice.width), true, draft);
}

static bool draft_on_request(cd_fp_source *s, cd_update *draft)
{
    const bool removing = removals_go(s);
    if (s->additions.due || removing) {
        plan p = {s->additions.due ? cd_backlog_queued(&s->additions) : s->additions.hastened,
                  removing ? cd_backlog_queued(&s->removals) : s->removals.hastened, BACKLOGS,
                  s->choice.width, s->choice.width - 0.5};
        if (compose(s, p, is_rich(s, draft), draft))
            return true;
        draft->dropped = !s->dropped;
        s->dropped = true;
    }
    return ((s->additions.hurry || s->removals.hurry) && draft_hastened(s, draft)) ||
           (s->sweep_rate > 0 && draft_sweep(s, draft));
}

static double free_width(const cd_fp_source *s, unsigned rarity)
{
    return log2(cd_fp_objects(s)) + rarity;
}

/* All that is pending, whatever it costs. */
static bool draft_free(cd_fp_source *s, cd_update *draft)
{
    if (cd_fp_rebuild_now(s))
        return cd_fp_rebuild_draft(s, draft);
    const double width = fmax(free_width(s, CD_FP_FREE_RARITY), s->choice.width);
    plan p = {cd_backlog_queued(&s->additions), cd_backlog_queued(&s->removals), BACKLOGS, width,
              width};
    if (has_strays(s))
        p = sweep_plan(s, EVERYWHERE, width, width);
    return p.additions <= CD_FP_MAX_CHANGES && p.removals <= CD_FP_MAX_CHANGES &&
           compose(s, p, false, draft);
}

static bool draft_on_timer(cd_fp_source *s, cd_update *draft)
{
    const bool quiet = s->requests_since_timer < QUIET_REQUESTS;
    s->requests_since_timer = 0;
    if (cd_fp_rebuild_draft(s, draft))
        return true;
    const bool in_part = is_rich(s, draft) ||
                         draft->available_bits >= INSTALMENT_S * s->inputs->budget.idle_bits_per_s;
    const double width = fmax(free_width(s, CD_FP_FREE_RARITY), s->choice.width);
    const double least = fmax(free_width(s, HURRIED_RARITY), quiet ? 0 : s->choice.width);
    if (quiet && has_strays(s) && cd_keyset_count(s->inputs->keys) <= MOST_KEYS_SWEPT &&
        compose(s, sweep_plan(s, EVERYWHERE, width, least), false, draft))
        return true;
    const uint32_t additions = cd_backlog_queued(&s->additions);
    const uint32_t removals = cd_backlog_queued(&s->removals);
    if (additions + removals == 0)
        return compose(s, sweep_plan(s, NEXT_STRAYS, width, least), in_part, draft);
    return compose(s, (plan){additions, removals, BACKLOGS, width, least}, in_part, draft) ||
           draft_hastened(s, draft);
}

bool cd_fp_draft(void *source, cd_trigger trigger, cd_update *draft)
{
    cd_fp_source *s = source;
    s->drafted_next = false;
    if (trigger == CD_ON_REQUEST)
        return draft_on_request(s, draft);
    if (trigger == CD_ON_PURGE)
        return s->removals.hurry && draft_hastened(s, draft);
    return isinf(draft->available_bits) ? draft_free(s, draft) : draft_on_timer(s, draft);
}

/*
 * If memory runs out here, readers get a patch that we could not apply. Their next check fails, and
 * the full digest that heals them is still true to the tags.
 */
static void commit_patch(cd_fp_source *s)
{
    const cd_fp_patch *patch = &s->patch;
    if (!cd_fp_patch_apply(patch, s->set))
        return;
    for (uint32_t i = 0; i < patch->additions.count; i++) {
        const uint64_t index = patch->additions.at[i] & ((1U << CD_FP_INDEX_BITS) - 1);
        cd_key key;
        memcpy(key.bytes, &s->added_keys.at[2 * index], sizeof key.bytes);
        cd_fp_note_sent(s, cd_keyset_find(s->inputs->keys, &key), cd_fp_patch_width_at(patch, i));
    }
    settle_removals(s);
    s->period.sent += patch->additions.count;
    s->period.removed += patch->removals.count;
    s->period.place_bits += (double)patch->place_bits;
}

void cd_fp_commit(void *source)
{
    cd_fp_source *s = source;
    if (s->drafted_next)
        cd_fp_rebuild_commit(s);
    else
        commit_patch(s);
    if (s->set->retired == 0 && cd_backlog_queued(&s->removals) > 0) {
        /* A sweep took them all. */
        cd_list_clear(&s->removal_numbers);
        cd_backlog_list(&s->removals, cd_backlog_queued(&s->removals), &s->removal_numbers);
        settle_removals(s);
    }
    clear_draft(s);
    s->dropped &= s->additions.due || s->removals.due;
}
