#include "digest/fp/backlog.h"

#include "digest/core/pages.h"

enum {
    MIN_ROOM = 256,
    SHORT_TURN = 48,
    /* a multiple of each smaller batch but one */ ALL_BATCHES = (1 << CD_BATCHES) - 1
};

/* Small batches differ most in price, so they have finer steps. */
const uint32_t cd_batch_sizes[] = {1,    2,    3,    4,     6,     8,     12,
                                   16,   32,   64,   128,   256,   512,   1024,
                                   2048, 4096, 8192, 16384, 32768, 65536, 131072};
const uint32_t cd_reach_sizes[] = {0, 1, 8, 64, 512};

static bool is_kept(const cd_backlog *log, uint64_t number)
{
    return number < log->next && log->next - number <= log->room;
}

static uint64_t first_kept(const cd_backlog *log)
{
    return log->next > log->room ? log->next - log->room : 0;
}

static void move_to(cd_backlog *log, cd_change *change, cd_change_state state)
{
    log->waiting -= change->state == CD_CHANGE_WAITING;
    log->hastened -= change->state == CD_CHANGE_HASTENED;
    change->state = (uint8_t)state;
    log->waiting += state == CD_CHANGE_WAITING;
    log->hastened += state == CD_CHANGE_HASTENED;
    log->due &= log->waiting > 0;
    if (log->hastened == 0) {
        log->hastened_listed = log->regrets_gathered = 0;
        log->hurry = false;
    }
}

static bool set_room(cd_backlog *log, uint32_t room)
{
    if (room == log->room)
        return true;
    cd_change *ring = cd_pages_new(room * sizeof *ring);
    if (!ring)
        return false;
    for (uint64_t n = first_kept(log); n < log->next; n++) {
        if (log->next - n <= room)
            ring[n & (room - 1)] = *cd_backlog_at(log, n);
        else
            move_to(log, cd_backlog_at(log, n), CD_CHANGE_SETTLED);
    }
    cd_backlog_free(log);
    log->ring = ring;
    log->room = room;
    return true;
}

bool cd_backlog_resize(cd_backlog *log, uint64_t changes, uint32_t largest_batch)
{
    uint32_t room = MIN_ROOM;
    while (room < changes && room < CD_MAX_BACKLOG)
        room *= 2;
    if (!set_room(log, room))
        return false;
    const uint32_t largest = largest_batch < room / 2 ? largest_batch : room / 2;
    for (log->batches = 1; log->batches < CD_HOLD_BACK && cd_batch_sizes[log->batches] <= largest;)
        log->batches++;
    if (log->batch_size == 0 || log->batch_size > largest)
        log->batch_size = 1;
    return true;
}

void cd_backlog_free(cd_backlog *log)
{
    cd_pages_free(log->ring, log->room * sizeof *log->ring);
}

static void make_due(cd_backlog *log)
{
    if (!log->due)
        log->due_since = log->next;
    log->due = log->waiting > 0;
}

static void take_turn(cd_backlog *log)
{
    log->pace = log->ample_turns >= 0.5 ? log->pacing.ample : log->pacing.lean;
    if (log->pace.batch != CD_HOLD_BACK)
        log->batch_size = cd_batch_sizes[log->pace.batch];
}

static uint32_t turn_for(cd_pace pace)
{
    return pace.batch == CD_HOLD_BACK ? 0 : cd_batch_sizes[pace.batch];
}

void cd_backlog_set_pacing(cd_backlog *log, const cd_pacing *pacing)
{
    const uint32_t lean = turn_for(pacing->lean);
    const uint32_t ample = turn_for(pacing->ample);
    const uint32_t longer = lean > ample ? lean : ample;
    log->turn = longer > 0 && SHORT_TURN % longer != 0 ? longer : SHORT_TURN;
    log->pacing = *pacing;
    take_turn(log);
    if (log->waiting >= log->batch_size)
        make_due(log); /* no further change may come to complete the batch */
}

/* How many changes have come since a batch of this size was last complete. */
static uint32_t gathered(const cd_backlog *log, uint32_t size)
{
    return (uint32_t)(size & (size - 1) ? log->next % size : log->next & (size - 1));
}

static uint64_t push(cd_backlog *log, const cd_key *key, cd_change_state state)
{
    cd_change *change = cd_backlog_at(log, log->next);
    move_to(log, change, state);
    *change = (cd_change){.key = *key, .state = change->state};
    if (log->waiting == 0 || (log->waiting == 1 && state == CD_CHANGE_WAITING))
        log->first_waiting = log->next;
    log->next++;
    if (gathered(log, log->batch_size) == 0)
        make_due(log);
    if (gathered(log, log->turn) == 0) {
        log->ample_turns += log->pacing.ample_share - (log->ample_turns >= 0.5);
        take_turn(log);
    }
    return log->next - 1;
}

uint64_t cd_backlog_push(cd_backlog *log, const cd_key *key)
{
    log->shadows.changes++;
    return push(log, key, log->pace.batch == CD_HOLD_BACK ? CD_CHANGE_HELD : CD_CHANGE_WAITING);
}

/* Past the length of the list, the whole batch goes. */
static void hasten(cd_backlog *log, uint64_t number)
{
    cd_change *change = cd_backlog_at(log, number);
    if (change->state == CD_CHANGE_SETTLED || change->state == CD_CHANGE_HASTENED)
        return;
    if (log->hastened_listed == CD_MAX_HASTENED) {
        make_due(log);
        return;
    }
    move_to(log, change, CD_CHANGE_HASTENED);
    log->hastened_at[log->hastened_listed++] = number;
}

static void hide_from_shadows(cd_change *change)
{
    for (unsigned reach = 0; reach < CD_REACHES; reach++)
        change->left[reach] = ALL_BATCHES;
}

/* The pace for what was held back, which may be left from an earlier pacing. */
static cd_pace pace_of_held(const cd_backlog *log)
{
    if (log->pace.batch == CD_HOLD_BACK)
        return log->pace;
    if (log->pacing.lean.batch == CD_HOLD_BACK)
        return log->pacing.lean;
    return (cd_pace){.reach = log->pace.reach > 0 ? log->pace.reach : 1};
}

static uint64_t end_of_reach(const cd_backlog *log, uint64_t number, unsigned reach)
{
    const uint64_t end = number + cd_reach_sizes[reach];
    return end < log->next ? end : log->next;
}

static void regret(cd_backlog *log, uint64_t number, cd_pace pace)
{
    for (const uint64_t end = end_of_reach(log, number, pace.reach); number < end; number++)
        hasten(log, number);
    if (log->hastened > 0 && pace.reach > 0)
        log->hurry |= ++log->regrets_gathered >= cd_batch_sizes[pace.gather];
}

static uint64_t push_unseen(cd_backlog *log, const cd_key *key, cd_change_state state, cd_pace pace)
{
    const uint64_t number = push(log, key, state);
    hide_from_shadows(cd_backlog_at(log, number));
    cd_backlog_at(log, number)->first_need = (uint16_t)(log->first_needs + INT16_MAX);
    regret(log, number, pace);
    return number;
}

uint64_t cd_backlog_push_urgent(cd_backlog *log, const cd_key *key)
{
    return push_unseen(log, key, CD_CHANGE_WAITING, (cd_pace){.reach = 1});
}

uint64_t cd_backlog_push_needed(cd_backlog *log, const cd_key *key)
{
    return push_unseen(log, key, CD_CHANGE_HELD, pace_of_held(log));
}

bool cd_backlog_find(const cd_backlog *log, const cd_key *key, uint32_t low_bits, uint64_t *number)
{
    *number = log->next - 1 - ((log->next - 1 - low_bits) & CD_NUMBER_MASK);
    return is_kept(log, *number) && cd_key_equal(&cd_backlog_at(log, *number)->key, key);
}

/* The shadows. Sets of batch sizes are bit masks, so that all sizes are run at once. */

static uint32_t batches_still_open(const cd_backlog *log, uint64_t number)
{
    const uint64_t age = log->next - number;
    uint32_t open = UINT32_C(1) << CD_HOLD_BACK;
    for (unsigned batch = log->batches; batch-- > 0 && age < cd_batch_sizes[batch];)
        open |= (uint32_t)(age <= gathered(log, cd_batch_sizes[batch])) << batch;
    return open;
}

static void count_for(uint32_t batches, double counts[CD_BATCHES], uint32_t amount)
{
    for (; batches; batches &= batches - 1)
        counts[__builtin_ctz(batches)] += amount;
}

/* What follows a change is in the same batch, if that batch is still open. */
static void hasten_in_shadow(cd_backlog *log, uint64_t number, unsigned reach, uint32_t batches)
{
    double *hastened = log->shadows.hastened[reach];
    uint32_t run_batches = 0;
    uint32_t run = 0;
    for (const uint64_t end = end_of_reach(log, number, reach); number < end; number++, run++) {
        uint32_t *left = &cd_backlog_at(log, number)->left[reach];
        if ((batches & ~*left) != run_batches) {
            count_for(run_batches, hastened, run);
            run_batches = batches & ~*left;
            run = 0;
        }
        *left |= batches;
    }
    count_for(run_batches, hastened, run);
}

/* A change that waits for a batch of n first needs is still waiting after d, with chance 1 - d/n.
 */
static void gather_in_shadow(cd_backlog *log, cd_change *change)
{
    if (!(change->left[1] >> CD_HOLD_BACK)) {
        change->first_need = log->first_needs++;
        return;
    }
    const uint16_t since = (uint16_t)(log->first_needs - change->first_need);
    for (unsigned gather = CD_GATHERS; gather-- > 0 && since < cd_batch_sizes[gather];)
        log->shadows.gathering[gather] += 1 - (double)since / cd_batch_sizes[gather];
}

void cd_backlog_need(cd_backlog *log, uint64_t number)
{
    cd_change *change = cd_backlog_at(log, number);
    gather_in_shadow(log, change);
    const uint32_t open = batches_still_open(log, number);
    for (unsigned reach = 0; reach < CD_REACHES; reach++) {
        const uint32_t unsent = open & ~change->left[reach];
        count_for(unsent, log->shadows.regrets[reach], 1);
        if (unsent && reach > 0)
            hasten_in_shadow(log, number, reach, unsent);
    }
    if (change->state == CD_CHANGE_WAITING)
        regret(log, number, log->pace.batch == CD_HOLD_BACK ? log->pacing.ample : log->pace);
    else if (change->state != CD_CHANGE_SETTLED)
        regret(log, number, pace_of_held(log));
}

void cd_backlog_need_forgotten(cd_backlog *log, bool first_time)
{
    log->shadows.regrets[0][CD_HOLD_BACK]++;
    log->first_needs += first_time;
    for (unsigned reach = 1; first_time && reach < CD_REACHES; reach++) {
        log->shadows.regrets[reach][CD_HOLD_BACK]++;
        log->shadows.hastened[reach][CD_HOLD_BACK]++;
    }
}

void cd_backlog_undo(cd_backlog *log, uint64_t number)
{
    cd_change *change = cd_backlog_at(log, number);
    const uint32_t open = batches_still_open(log, number) & ~(UINT32_C(1) << CD_HOLD_BACK);
    for (unsigned reach = 0; open && reach < CD_REACHES; reach++)
        count_for(open & ~change->left[reach], log->shadows.undone[reach], 1);
    hide_from_shadows(change);
    move_to(log, change, CD_CHANGE_SETTLED);
}

/* Leaving. */

void cd_backlog_settle(cd_backlog *log, uint64_t number)
{
    move_to(log, cd_backlog_at(log, number), CD_CHANGE_SETTLED);
}

static bool is_in(const cd_backlog *log, uint64_t number, cd_change_state state)
{
    return is_kept(log, number) && cd_backlog_at(log, number)->state == state;
}

void cd_backlog_list(cd_backlog *log, uint32_t count, cd_list *numbers)
{
    uint32_t listed = 0;
    for (uint32_t i = 0; i < log->hastened_listed; i++)
        if (is_in(log, log->hastened_at[i], CD_CHANGE_HASTENED))
            log->hastened_at[listed++] = log->hastened_at[i];
    log->hastened_listed = listed;
    for (uint32_t i = 0; i < listed && count > 0; i++, count--)
        cd_list_put(numbers, log->hastened_at[i]);

    if (log->first_waiting < first_kept(log))
        log->first_waiting = first_kept(log);
    for (uint64_t n = log->first_waiting; n < log->next && count > 0; n++) {
        if (cd_backlog_at(log, n)->state == CD_CHANGE_WAITING) {
            cd_list_put(numbers, n);
            count--;
        } else if (n == log->first_waiting) {
            log->first_waiting++;
        }
    }
}

void cd_backlog_clear(cd_backlog *log)
{
    for (uint64_t n = first_kept(log); n < log->next; n++)
        cd_backlog_settle(log, n);
}
