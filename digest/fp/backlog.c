#include "digest/fp/backlog.h"

#include "digest/core/pages.h"

enum {
    MIN_ROOM = 256,
    SHORT_TURN = 48, /* a multiple of each smaller batch size but 32 */
    ALL_BATCHES = (1 << CD_BATCHES) - 1,
};

/* Small batches differ most in price, so they have finer steps. */
const uint32_t cd_batch_sizes[] = {1,    2,    3,    4,     6,     8,     12,
                                   16,   32,   64,   128,   256,   512,   1024,
                                   2048, 4096, 8192, 16384, 32768, 65536, 131072};
const uint32_t cd_window_sizes[] = {0, 1, 8, 64, 512};

static bool is_kept(const cd_backlog *log, uint64_t number)
{
    return number < log->next && log->next - number <= log->room;
}

static uint64_t first_kept(const cd_backlog *log)
{
    return log->next > log->room ? log->next - log->room : 0;
}

static void set_state(cd_backlog *log, cd_change *change, cd_change_state state)
{
    log->waiting -= change->state == CD_CHANGE_WAITING;
    log->flushing -= change->state == CD_CHANGE_FLUSHING;
    change->state = (uint8_t)state;
    log->waiting += state == CD_CHANGE_WAITING;
    log->flushing += state == CD_CHANGE_FLUSHING;
    CD_ASSERT(log->waiting <= log->room && log->flushing <= log->flush_listed + 1);
    log->due &= log->waiting > 0;
    if (log->flushing == 0) {
        log->flush_listed = log->errors_since_flush = 0;
        log->flush_due = false;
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
            set_state(log, cd_backlog_at(log, n), CD_CHANGE_DONE);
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
    log->batches = 1;
    while (log->batches < CD_HOLD_BACK && cd_batch_sizes[log->batches] <= largest)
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
    log->policy = log->fresher_turns >= 0.5 ? log->mix.fresher : log->mix.cheaper;
    if (log->policy.batch != CD_HOLD_BACK)
        log->batch_size = cd_batch_sizes[log->policy.batch];
}

static uint32_t turn_for(cd_batching policy)
{
    return policy.batch == CD_HOLD_BACK ? 0 : cd_batch_sizes[policy.batch];
}

void cd_backlog_set_mix(cd_backlog *log, const cd_batching_mix *mix)
{
    const uint32_t cheaper = turn_for(mix->cheaper);
    const uint32_t fresher = turn_for(mix->fresher);
    const uint32_t longer = cheaper > fresher ? cheaper : fresher;
    log->turn = longer > 0 && SHORT_TURN % longer != 0 ? longer : SHORT_TURN;
    log->mix = *mix;
    take_turn(log);
    if (log->waiting >= log->batch_size)
        make_due(log); /* no further change may come to complete the batch */
}

/* How many changes have come since a batch of this size was last complete. */
static uint32_t batch_fill(const cd_backlog *log, uint32_t size)
{
    return (uint32_t)(size & (size - 1) ? log->next % size : log->next & (size - 1));
}

static uint64_t push(cd_backlog *log, const cd_key *key, cd_change_state state)
{
    cd_change *change = cd_backlog_at(log, log->next);
    set_state(log, change, state);
    *change = (cd_change){.key = *key, .state = change->state};
    if (log->waiting == 0 || (log->waiting == 1 && state == CD_CHANGE_WAITING))
        log->first_waiting = log->next;
    log->next++;
    if (batch_fill(log, log->batch_size) == 0)
        make_due(log);
    if (batch_fill(log, log->turn) == 0) {
        log->fresher_turns += log->mix.fresher_share - (log->fresher_turns >= 0.5);
        take_turn(log);
    }
    return log->next - 1;
}

uint64_t cd_backlog_push(cd_backlog *log, const cd_key *key)
{
    log->simulation.changes++;
    return push(log, key, log->policy.batch == CD_HOLD_BACK ? CD_CHANGE_HELD : CD_CHANGE_WAITING);
}

/* If the list of changes to flush is full, the whole batch becomes due instead. */
static void flush_early(cd_backlog *log, uint64_t number)
{
    cd_change *change = cd_backlog_at(log, number);
    if (change->state == CD_CHANGE_DONE || change->state == CD_CHANGE_FLUSHING)
        return;
    if (log->flush_listed == CD_MAX_FLUSHING) {
        make_due(log);
        return;
    }
    set_state(log, change, CD_CHANGE_FLUSHING);
    log->flush_list[log->flush_listed++] = number;
}

static void exclude_from_simulation(cd_change *change)
{
    for (unsigned window = 0; window < CD_WINDOWS; window++)
        change->dequeued[window] = ALL_BATCHES;
}

/* The policy for a held-back change, which may date from an earlier mix. */
static cd_batching policy_for_held(const cd_backlog *log)
{
    if (log->policy.batch == CD_HOLD_BACK)
        return log->policy;
    if (log->mix.cheaper.batch == CD_HOLD_BACK)
        return log->mix.cheaper;
    return (cd_batching){.window = log->policy.window > 0 ? log->policy.window : 1};
}

static uint64_t end_of_window(const cd_backlog *log, uint64_t number, unsigned window)
{
    const uint64_t end = number + cd_window_sizes[window];
    return end < log->next ? end : log->next;
}

static void flush_window(cd_backlog *log, uint64_t number, cd_batching policy)
{
    for (const uint64_t end = end_of_window(log, number, policy.window); number < end; number++)
        flush_early(log, number);
    if (log->flushing > 0 && policy.window > 0) {
        log->errors_since_flush++;
        log->flush_due |= log->errors_since_flush >= cd_batch_sizes[policy.threshold];
    }
}

static uint64_t push_and_flush(cd_backlog *log, const cd_key *key, cd_change_state state,
                               cd_batching policy)
{
    const uint64_t number = push(log, key, state);
    exclude_from_simulation(cd_backlog_at(log, number));
    cd_backlog_at(log, number)->first_request = (uint16_t)(log->first_requests + INT16_MAX);
    flush_window(log, number, policy);
    return number;
}

uint64_t cd_backlog_push_urgent(cd_backlog *log, const cd_key *key)
{
    return push_and_flush(log, key, CD_CHANGE_WAITING, (cd_batching){.window = 1});
}

uint64_t cd_backlog_push_requested(cd_backlog *log, const cd_key *key)
{
    return push_and_flush(log, key, CD_CHANGE_HELD, policy_for_held(log));
}

uint64_t cd_backlog_find(const cd_backlog *log, const cd_key *key, uint32_t low_bits)
{
    const uint64_t number = log->next - 1 - ((log->next - 1 - low_bits) & CD_NUMBER_MASK);
    const bool found = is_kept(log, number) && cd_key_equal(&cd_backlog_at(log, number)->key, key);
    return found ? number : CD_NO_CHANGE;
}

/* The simulation. Sets of batch sizes are bit masks, so that all sizes are run at once. */

static uint32_t batches_still_open(const cd_backlog *log, uint64_t number)
{
    const uint64_t age = log->next - number;
    uint32_t open = UINT32_C(1) << CD_HOLD_BACK;
    for (int batch = (int)log->batches - 1; batch >= 0 && age < cd_batch_sizes[batch]; batch--)
        open |= (uint32_t)(age <= batch_fill(log, cd_batch_sizes[batch])) << batch;
    return open;
}

static void count_for(uint32_t batches, double counts[CD_BATCHES], uint32_t amount)
{
    for (; batches; batches &= batches - 1)
        counts[__builtin_ctz(batches)] += amount;
}

/* While a change's batch is still open, all later changes are in that batch too. */
static void simulate_flush(cd_backlog *log, uint64_t number, unsigned window, uint32_t batches)
{
    double *flushed = log->simulation.flushed[window];
    uint32_t run_batches = 0;
    uint32_t run = 0;
    for (const uint64_t end = end_of_window(log, number, window); number < end; number++, run++) {
        uint32_t *dequeued = &cd_backlog_at(log, number)->dequeued[window];
        if ((batches & ~*dequeued) != run_batches) {
            count_for(run_batches, flushed, run);
            run_batches = batches & ~*dequeued;
            run = 0;
        }
        *dequeued |= batches;
    }
    count_for(run_batches, flushed, run);
}

/* Under a threshold of n, a change is still unsent d first requests later with chance 1 - d/n. */
static void simulate_thresholds(cd_backlog *log, cd_change *change)
{
    if (!(change->dequeued[1] >> CD_HOLD_BACK)) {
        change->first_request = log->first_requests++;
        return;
    }
    const uint16_t since = (uint16_t)(log->first_requests - change->first_request);
    for (int i = CD_THRESHOLDS - 1; i >= 0 && since < cd_batch_sizes[i]; i--)
        log->simulation.threshold_errors[i] += 1 - (double)since / cd_batch_sizes[i];
}

void cd_backlog_request(cd_backlog *log, uint64_t number)
{
    cd_change *change = cd_backlog_at(log, number);
    simulate_thresholds(log, change);
    const uint32_t open = batches_still_open(log, number);
    for (unsigned window = 0; window < CD_WINDOWS; window++) {
        const uint32_t unsent = open & ~change->dequeued[window];
        count_for(unsent, log->simulation.errors[window], 1);
        if (unsent && window > 0)
            simulate_flush(log, number, window, unsent);
    }
    if (change->state == CD_CHANGE_WAITING)
        flush_window(log, number,
                     log->policy.batch == CD_HOLD_BACK ? log->mix.fresher : log->policy);
    else if (change->state != CD_CHANGE_DONE)
        flush_window(log, number, policy_for_held(log));
}

void cd_backlog_request_forgotten(cd_backlog *log, bool first_time)
{
    log->simulation.errors[0][CD_HOLD_BACK]++;
    log->first_requests += first_time;
    for (unsigned window = 1; first_time && window < CD_WINDOWS; window++) {
        log->simulation.errors[window][CD_HOLD_BACK]++;
        log->simulation.flushed[window][CD_HOLD_BACK]++;
    }
}

void cd_backlog_cancel(cd_backlog *log, uint64_t number)
{
    cd_change *change = cd_backlog_at(log, number);
    const uint32_t open = batches_still_open(log, number) & ~(UINT32_C(1) << CD_HOLD_BACK);
    for (unsigned window = 0; open && window < CD_WINDOWS; window++)
        count_for(open & ~change->dequeued[window], log->simulation.cancelled[window], 1);
    exclude_from_simulation(change);
    set_state(log, change, CD_CHANGE_DONE);
}

/* Sending. */

void cd_backlog_mark_done(cd_backlog *log, uint64_t number)
{
    set_state(log, cd_backlog_at(log, number), CD_CHANGE_DONE);
}

static bool is_in(const cd_backlog *log, uint64_t number, cd_change_state state)
{
    return is_kept(log, number) && cd_backlog_at(log, number)->state == state;
}

void cd_backlog_list(cd_backlog *log, uint32_t count, cd_list *numbers)
{
    uint32_t listed = 0;
    for (uint32_t i = 0; i < log->flush_listed; i++)
        if (is_in(log, log->flush_list[i], CD_CHANGE_FLUSHING))
            log->flush_list[listed++] = log->flush_list[i];
    log->flush_listed = listed;
    for (uint32_t i = 0; i < listed && count > 0; i++, count--)
        cd_list_put(numbers, log->flush_list[i]);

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
        cd_backlog_mark_done(log, n);
}
